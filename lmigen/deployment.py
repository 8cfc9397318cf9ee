"""The C of a result, from Python."""

from collections.abc import Mapping

from lmigen.emit.c import BoundLaw, Runner, best_runner, c_files
from lmigen.result import Result
from lmigen.rounding import rounded_law


class Deployment:
    """An update law with its coefficients as they are stored on the target."""

    def __init__(self, law: BoundLaw, name: str) -> None:
        self._law, self._name = law, name
        self.guarantee: str = law.guarantee
        self.bounds: Mapping[str, float] = law.bounds

    def files(self, prefix: str | None = None) -> dict[str, str]:
        """The C, its header, example, self-test and CMakeLists.txt, by file name."""
        return c_files(self._law, self._name, prefix)

    def runner(self) -> Runner:
        """A new instance of the law: the compiled C, or with no compiler the same steps in numpy."""
        return best_runner(self._law)


def deploy(result: Result, precision: str = "double") -> Deployment:
    """Round a result's law to "double" or "float32", and check its guarantee again on those coefficients."""
    return Deployment(rounded_law(result.model, result, precision), result.expansion.name)  # type: ignore[arg-type]
