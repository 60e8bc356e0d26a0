"""The route that predictions are compared with: bare FastAPI, given the answer in advance.

python -m benchmarks.speed.predict_bare MU.npy PORT
"""

import sys
from pathlib import Path

import uvicorn
from fastapi import FastAPI, Response


def main(file: Path, port: int) -> None:
    app, content = FastAPI(), file.read_bytes()

    @app.post("/bytes")
    async def precomputed() -> Response:
        return Response(content, media_type="application/x-npy")

    uvicorn.run(app, host="127.0.0.1", port=port, access_log=False, log_level="warning")


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
