"""From time series to a report. Run it in the folder of the data, where `dnetreg serve` is running."""

from dnetreg import Client

client = Client()
dataset = client.upload("timeseries/", "participants.tsv", window=30, step=5, threshold=0.5)
model = client.fit(dataset, ["age", "sex"], adjust=["site"], method="adaptive")
model.report("report.html")

mu = model.predict({"age": 12, "sex": "F"})  # (subject, time, node, node)
print(mu.shape)
print(model.edges().head())
