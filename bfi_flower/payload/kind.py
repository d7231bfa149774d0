"""What the definition of a kind of released number must say."""

from collections.abc import Iterator

import numpy as np

from bfi_flower.models.linalg import Array
from bfi_flower.payload.fields import Field
from bfi_flower.study.design import Values
from bfi_flower.study.study import Study

Count = tuple[str, np.ndarray]  # what is counted, in words, and the count in each cell


class Kind:
    """The payload, `site check`, the masks and the rules all follow from these three answers."""

    def alone(self, study: Study) -> list[Field]:
        """Its fields where the coordinator sees each site by itself."""
        return []

    def summed(self, study: Study) -> list[Field]:
        """Its fields under masks. They must add up over sites."""
        return []

    def counts(self, study: Study, values: Values, X: Array) -> Iterator[Count]:
        """The tables of patients that it exposes, to which `min_cell` applies."""
        return iter(())
