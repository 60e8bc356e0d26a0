#!/bin/sh
# From time series to a prediction, with curl. Run it in the folder of the data, where `dnetreg serve` is running.
set -eu
url=${DNETREG_URL:-http://127.0.0.1:8000}
key=${DNETREG_API_KEY:-$(cat dnetreg-data/api-key)}

api() {
    route=$1 && shift
    curl --silent --show-error --fail-with-body -H "Authorization: Bearer $key" "$url/v1/$route" "$@"
}

field() {
    grep -o "\"$1\":\"[^\"]*" | head -n 1 | cut -d '"' -f 4
}

# Submit a job, wait for it, and print its result's id.
result_of() {
    job=$(api "$@") || { echo "$job" >&2; return 1; }
    while echo "$job" | field status | grep -q -e queued -e running; do
        job=$(api "jobs/$(echo "$job" | field id)?wait=30")
    done
    echo "$job" | field result_id | grep . || { echo "$job" >&2; return 1; }
}

zip -qr timeseries.zip timeseries
dataset=$(result_of datasets -F data=@timeseries.zip -F covariates=@participants.tsv \
    -F 'options={"window": 30, "step": 5, "threshold": 0.5}')
model=$(result_of fits -d "{\"dataset_id\": \"$dataset\", \"covariates\": [\"age\", \"sex\"]}")
api "models/$model/predict" -d '{"subjects": [{"age": 12, "sex": "F"}], "times": [0.5]}'
