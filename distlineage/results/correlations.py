"""How the errors of a method's estimates go together, from which the report draws its pairs."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa


def correlation_table(names: Sequence[str], covariance: np.ndarray) -> dict[str, pa.Table]:
    kept = np.flatnonzero(np.isfinite(variances := np.diag(covariance)) & (variances > 0))
    sd = np.sqrt(variances[kept])
    matrix = np.nan_to_num(covariance[np.ix_(kept, kept)] / np.outer(sd, sd))
    return (
        {"correlations": pa.table(list(matrix), [names[i] for i in kept.tolist()])}
        if len(kept) > 1
        else {}
    )
