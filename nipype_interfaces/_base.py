"""Hold what all the interfaces share."""

import logging
import shutil
import warnings
from contextlib import suppress
from dataclasses import fields
from hashlib import md5
from inspect import cleandoc
from pathlib import Path
from typing import Any, TypeVar

from nipype.interfaces.base import BaseInterfaceInputSpec, SimpleInterface, isdefined, traits
from nipype.utils.filemanip import related_filetype_sets

from bids_dhlmm._cautions import collected_warnings
from bids_dhlmm.errors import as_app_error
from bids_dhlmm.io.read._timeseries import sidecar_of
from bids_dhlmm.io.write._atomic import write_json
from bids_dhlmm.io.write._fingerprint import code_version, digest
from bids_dhlmm.stats._parallel import single_blas_thread
from nipype_interfaces._beside import state_beside

log = logging.getLogger("nipype.interface")

# Nipype then keeps a table's sidecar, which it would delete as an output that no node takes.
related_filetype_sets.append((".tsv", ".json"))

#: Left in a failed node's folder, so that the app can report the fault without its traceback.
ERROR_FILE = "error.json"

_Settings = TypeVar("_Settings")


def code_of(*_modules: str) -> Any:
    """Return the input that stands for the code of ``bids_dhlmm``, whichever modules are named."""
    return traits.Str(
        code_version(),
        usedefault=True,
        desc="leave as it is: Nipype hashes inputs but not code, so this renews results on upgrade",
    )


def _section(title: str, spec: Any, lead: str = "") -> str:
    lines = [title, "-" * len(title)]
    for name, trait in sorted(spec.items(), key=lambda item: not item[1].mandatory):
        kind = trait.full_info(spec, name, None).replace(
            "a pathlike object or string representing ", ""
        )
        if trait.usedefault and name != "code_version":
            kind += f", default ``{getattr(spec, name)!r}``"
        kind += (", required" if trait.mandatory else "") + "".join(
            f" without {other}" for other in trait.xor or ()
        )
        lines += [f"{name} : {kind}", f"    {lead}{trait.desc}."]
    return "\n".join(lines) + "\n"


class StepInputSpec(BaseInterfaceInputSpec):
    code_version = code_of()

    def get_hashval(self, hash_method: str | None = None) -> tuple[list[Any], str]:
        """Add what is read beside the declared files, so that a change there renews the node."""
        listed, value = super().get_hashval(hash_method)
        inputs = {name: value for name, value in self.trait_get().items() if isdefined(value)}
        beside = digest(state_beside(inputs))
        return [*listed, ("files_beside", beside)], md5((value + beside).encode()).hexdigest()


class Step(SimpleInterface):
    """A step is an interface whose ``_step`` calls one function of ``bids_dhlmm.steps``."""

    def __init_subclass__(cls) -> None:
        """Describe the inputs and outputs in the docstring, in the words of their own ``desc``."""
        if cls.__doc__ and cls.input_spec and cls.output_spec:
            text, heading, examples = cleandoc(cls.__doc__).partition("Examples\n")
            inputs = _section("Parameters", cls.input_spec())
            outputs = _section("Attributes", cls.output_spec(), "An output: ")
            cls.__doc__ = f"{text.strip()}\n\n{inputs}\n{outputs}\n{heading}{examples}"

    def _step(self, folder: Path) -> dict[str, Any]:
        """Do the work in ``folder``, and return the outputs."""
        raise NotImplementedError

    def _run_interface(self, runtime: Any) -> Any:
        folder = Path(runtime.cwd)
        try:
            with single_blas_thread(), collected_warnings() as notes:
                outputs = self._step(folder)
        except Exception as error:
            if known := as_app_error(error):
                with suppress(OSError):
                    write_json(
                        folder / ERROR_FILE, {"message": str(known), "exit_code": known.exit_code}
                    )
            raise
        for note in notes:  # A workflow shows its log, and a lone interface its warnings.
            log.warning("%s", note)
            warnings.warn(note, stacklevel=2)
        if prefix := self._get("out_prefix"):
            outputs = {
                name: _with_prefix(output, prefix, folder) for name, output in outputs.items()
            }
            if "unprefixed_files" in self.output_spec.class_trait_names():
                outputs["unprefixed_files"] = [str(f) for f in folder.iterdir() if f.is_symlink()]
        self._results.update({k: str(v) if isinstance(v, Path) else v for k, v in outputs.items()})
        return runtime

    def _get(self, name: str) -> Any:
        """Return an input's value, or None if it is not set."""
        value = getattr(self.inputs, name, None)
        return value if isdefined(value) else None

    def _path(self, name: str) -> Path | None:
        return self._get(name) and Path(self._get(name))

    def _settings(self, kind: type[_Settings]) -> _Settings:
        """Return a dataclass of settings, from the inputs of the same names."""
        names = [field.name for field in fields(kind)]  # type: ignore[arg-type]
        return kind(**{name: self._get(name) for name in names if self._get(name) is not None})


def _with_prefix(output: Any, prefix: str, folder: Path) -> Any:
    """Rename an output's files. A link under each old name serves scripts that look for it."""
    if isinstance(output, list):
        return [_with_prefix(item, prefix, folder) for item in output]
    if not isinstance(output, str | Path) or Path(output).parent != folder:
        return output
    for path in {Path(output), sidecar_of(Path(output))}:
        if path.exists() and not path.is_symlink():
            renamed = path.with_name(prefix + path.name)
            shutil.rmtree(renamed, ignore_errors=True)
            path.replace(renamed)
            if renamed.is_file():
                path.symlink_to(renamed.name)
    return str(folder / (prefix + Path(output).name))
