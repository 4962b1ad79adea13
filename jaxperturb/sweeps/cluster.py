"""Chunks on a Dask cluster. Dask does the scheduling, and reruns the work of a lost worker."""

import itertools
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

from .program import Chunk, Program, Rows
from .shipping import Shipment, Worker, pack, run_shipment

if TYPE_CHECKING:
    from distributed import Client, Future

_QUEUED_PER_THREAD = 4
_LEAST_QUEUED = 256


def _run_chunk(chunk: Chunk, *shipments: Shipment) -> Rows | Worker:
    """A worker for whose kind nothing was packed answers with its kind, and is asked again."""
    here = Worker.here()
    return next((run_shipment(s, chunk) for s in shipments if s.worker == here), here)


def _held(shipment: Shipment) -> Shipment:
    return shipment


def run_on_cluster(
    client: "Client", program: Program, chunks: Iterable[Chunk], size: int
) -> Iterator[tuple[int, Rows]]:
    """Yield each chunk's number and results as it finishes."""
    from distributed import as_completed

    waiting, running = iter(chunks), as_completed(loop=client.loop)
    shipments: dict[Worker, Future] = {}
    pending: dict[Future, Chunk] = {}

    def submit(chunks: Iterable[Chunk]) -> None:
        for chunk in chunks:
            future = client.submit(_run_chunk, chunk, *shipments.values(), pure=False)
            pending[future] = chunk
            running.add(future)

    queued = max(_LEAST_QUEUED, _QUEUED_PER_THREAD * sum(client.nthreads().values()))  # type: ignore
    try:
        # Nothing is packed yet, so the first chunk finds out what the workers are.
        submit(itertools.islice(waiting, 1))
        for future in running:
            answer, chunk = future.result(), pending.pop(future)
            if isinstance(answer, Worker):
                if answer not in shipments:
                    # A task, since scattered data would be lost with the worker that held it.
                    shipment = pack(program, answer, size)
                    shipments[answer] = client.submit(_held, shipment, pure=False)
                submit([chunk])
            else:
                yield chunk.number, answer
            submit(itertools.islice(waiting, max(queued - len(pending), 0)))
    finally:
        client.cancel(list(pending))
