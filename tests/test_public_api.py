"""Every public name is a promise. Lines may be added to public_api.txt, and keywords added to a line."""

import dataclasses
import inspect
from pathlib import Path

import jaxvr
import jaxvr.plot
from jaxvr import results


def describe(value):
    if inspect.ismodule(value) or (isinstance(value, type) and issubclass(value, Exception)):
        return ""
    if value is jaxvr.Status:
        return ": " + " ".join(f"{status.name}={status.value}" for status in value)
    if isinstance(value, type) and issubclass(
        value, (results.Result, results.Diagnostics, results.ControlFit, results.Plan)
    ):
        names = {*dir(value), *(field.name for field in dataclasses.fields(value))}
        return ": " + " ".join(sorted(name for name in names if not name.startswith("_")))
    signature = inspect.signature(value)
    parameters = [
        parameter.replace(annotation=parameter.empty) for parameter in signature.parameters.values()
    ]
    return str(signature.replace(parameters=parameters, return_annotation=signature.empty))


def surface():
    modules = (jaxvr, jaxvr.dist, jaxvr.finance, jaxvr.plot)
    exported = [f"{m.__name__}.{name}{describe(getattr(m, name))}" for m in modules for name in m.__all__]
    parts = {
        "diagnostics": results.Diagnostics,
        "diagnostics.controls": results.ControlFit,
        "plan": results.Plan,
    }
    return exported + [f"Estimate.{name}{describe(part)}" for name, part in parts.items()]


def test_names_and_signatures_are_as_promised():
    assert surface() == Path(__file__).with_name("public_api.txt").read_text(encoding="utf-8").splitlines()
