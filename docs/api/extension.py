"""What Griffe, which reads the source for the reference, cannot see there unaided."""

import inspect
import pkgutil
import re

import equinox as eqx
import griffe


class Reference(griffe.Extension):
    def on_instance(self, *, obj, **kwargs):
        """Griffe reads `>>>` as code only under the plural heading."""
        if text := obj.docstring:
            text.value = re.sub(r"(?m)^Example:$", "Examples:", text.value)

    def on_class_members(self, *, cls, **kwargs):
        """Show the constructor that Equinox generates, or that a class inherits."""
        described = cls.docstring.value if cls.docstring else ""
        if "__init__" in cls.members or cls.name.startswith(("_", "Abstract")):
            return
        if ">>>" not in described or "Attributes:" in described:
            return
        live = pkgutil.resolve_name(cls.path)
        if issubclass(live, eqx.Module):
            given = inspect.signature(live.__init__).parameters.values()
            parameters = griffe.Parameters(*map(_parameter, given))
            cls.set_member(
                "__init__", griffe.Function("__init__", parameters=parameters)
            )

    def on_package(self, *, pkg, **kwargs):
        """An exported function hides the module that has its name, as in Python."""
        for name, member in list(pkg.members.items()):
            if member.is_alias and member.target_path.startswith(f"{pkg.name}._"):
                target = member.final_target
                if target.is_module:
                    pkg.members[name] = griffe.Alias(name, target[name], parent=pkg)


def _parameter(given):
    shown = getattr(given.default, "__name__", repr(given.default))
    default = None if given.default is given.empty else shown
    kind = griffe.ParameterKind[given.kind.name.lower()]
    return griffe.Parameter(given.name, kind=kind, default=default)
