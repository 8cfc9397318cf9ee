"""The C of a result. The command and the function take this one path."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from lmigen.deployment.refusals import check_against_plant
from lmigen.deployment.rounding import rounded_law
from lmigen.emit.c import BoundLaw, Runner, best_runner, c_files
from lmigen.results.result import Result


@dataclass(frozen=True, eq=False, repr=False)
class Deployment:
    """An update law with its coefficients as they are stored on the target, and what holds for it."""

    name: str
    law: BoundLaw
    drift: str  # what float32 was seen to do against the plant

    @property
    def guarantee(self) -> str:
        return self.law.guarantee

    @property
    def bounds(self) -> Mapping[str, float]:
        """The scalar outputs, as they hold for the stored coefficients."""
        return self.law.bounds

    @property
    def unknowns(self) -> Mapping[str, Any]:
        """The witness of that guarantee. A P that it speaks of is this one, which may not be the result's."""
        return self.law.unknowns

    def files(self, prefix: str | None = None) -> dict[str, str]:
        """The C, its header, example, self-test and CMakeLists.txt, by file name."""
        return c_files(self.law, self.name, prefix)

    def runner(self) -> Runner:
        """A new instance of the law: the compiled C, or with no compiler the same steps in numpy."""
        return best_runner(self.law)


def deploy(result: Result, precision: str = "double") -> Deployment:
    """Round a result's law to "double" or "float32", and check its guarantee again on those coefficients."""
    law = rounded_law(result, precision)
    return Deployment(result.expansion.name, law, check_against_plant(result, law))


def deployment_record(deployment: Deployment) -> dict[str, Any]:
    """For result.json."""
    law = deployment.law
    keys = {"precision": law.precision, "guarantee": law.guarantee, "outputs": law.bounds}
    return keys | {"constants": law.returned, "unknowns": law.unknowns, "cells": law.cells}
