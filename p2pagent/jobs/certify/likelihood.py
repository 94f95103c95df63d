"""How the sums for standard errors travel: as float64, since they are needed in full."""

import numpy as np

from p2pagent.arrays import Floats
from p2pagent.comm.fields import Reader, Writer
from p2pagent.learning.models.assumptions import AssumptionSums
from p2pagent.learning.models.inference import LikelihoodSums


def write_likelihood(writer: Writer, sums: LikelihoodSums) -> Writer:
    writer.natural(sums.rows).natural(sums.events).natural(sums.clusters)
    writer.real(sums.deviance).real(sums.constant).floats(np.array(sums.assumptions))
    for triangle in (sums.triangle, sums.meat):
        if triangle is not None:
            writer.floats(triangle[np.triu_indices(len(triangle))])
    return writer


def read_likelihood(reader: Reader, size: int) -> LikelihoodSums:
    rows, events, clusters = (reader.natural(2**48) for _ in range(3))
    deviance, constant = reader.real(), reader.real()
    assumptions = AssumptionSums(*abs(reader.floats(len(AssumptionSums._fields))).tolist())
    triangle = _read_triangle(reader, size)
    meat = _read_triangle(reader, size) if clusters else None
    return LikelihoodSums(rows, deviance, constant, triangle, assumptions, events, clusters, meat)


def _read_triangle(reader: Reader, size: int) -> Floats:
    triangle = np.zeros((size, size))
    triangle[np.triu_indices(size)] = reader.floats(size * (size + 1) // 2)
    return triangle
