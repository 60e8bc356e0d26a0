# NOT RUN: the tests have no R. Predicts from the model whose alias is "current"; needs httr2 and jsonlite.
library(httr2)

url <- Sys.getenv("DNETREG_URL", "http://127.0.0.1:8000")
body <- list(subjects = list(list(age = 12, sex = "F")), times = list(0, 0.5, 1))

answer <- request(paste0(url, "/v1/models/current/predict")) |>
  req_auth_bearer_token(Sys.getenv("DNETREG_API_KEY")) |>
  req_body_json(body) |>
  req_perform() |>
  resp_body_json(simplifyVector = TRUE)

network <- answer$mu[1, 2, , ] # mu is subject x time x node x node
dimnames(network) <- list(answer$nodes, answer$nodes)
heatmap(network, symm = TRUE)
