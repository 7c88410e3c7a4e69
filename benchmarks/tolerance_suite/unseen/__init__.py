"""Problems that were written without sight of the estimator. Do not tune it on them."""

from ..problem import Problems
from . import chemistry, finance, genetics, neuroscience, physics

UNSEEN: Problems = {
    name: build
    for field in (finance, neuroscience, physics, chemistry, genetics)
    for name, build in field.UNSEEN.items()
}
