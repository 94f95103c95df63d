"""The first step of the pipeline that `load_estimator` gives for a model with a coding."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, TransformerMixin

from p2pagent.api.saved_coding import SavedCoding
from p2pagent.arrays import Rows
from p2pagent.config.checks import listed
from p2pagent.data import Columns, Frame
from p2pagent.data.matrices import arrays_of, read_arrays
from p2pagent.data.shards import Matrix, unlabeled_names
from p2pagent.data.source import Origin


class TableCoder(TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Turns a raw data frame into a saved model's features. There is nothing left to fit."""

    def __init__(self, saved: SavedCoding) -> None:
        self.saved = saved

    def __sklearn_is_fitted__(self) -> bool:
        return True

    def fit(self, X: Matrix, y: object = None) -> Self:
        return self

    @property
    def feature_names_in_(self) -> NDArray[Any]:
        return np.array(self.saved.inputs, dtype=object)

    def get_feature_names_out(self, input_features: object = None) -> NDArray[Any]:
        return np.array(self.saved.features, dtype=object)

    def transform(self, X: Matrix) -> Rows:
        """Columns are matched by name. Others stand as in data.columns, or `feature_names_in_`."""
        origin, saved = Origin("X"), self.saved.passing_gaps()

        def read(columns: Columns) -> Frame:
            arrays, header = arrays_of(origin, X, None, {}, columns), getattr(X, "columns", ())
            if any(isinstance(name, str) for name in header):
                arrays = replace(arrays, names=list(map(str, header)))
            elif arrays.matrix.ndim == 2:
                arrays = replace(arrays, names=self._names_for(arrays.matrix.shape[1]))
            return read_arrays(origin, arrays, replace(columns, label=None))

        usable, rows = saved.encode(origin, saved.read(origin, read))
        if not usable.all():
            positions = listed([str(at) for at in np.flatnonzero(~usable)], most=5)
            raise origin.error(
                f"has gaps in the rows at position {positions}, and the model was trained on "
                "complete rows only; fill them in, or leave those rows out"
            )
        return rows

    def _names_for(self, width: int) -> list[str] | None:
        settings = self.saved.settings
        choices = (
            settings.columns,
            unlabeled_names(settings, self.saved.label),
            self.saved.inputs,
        )
        return next((list(names) for names in choices if names and len(names) == width), None)
