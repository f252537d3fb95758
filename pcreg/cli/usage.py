"""Help in a shell's terms. Typer would show Python's types, such as `<bool>` and `<list[Path]>`."""

from typing import Any

from typer.core import TyperArgument, TyperCommand, TyperGroup

_VALUE_NAMES = {"<int>": "N", "<int range>": "N", "<float>": "X", "<str>": "TEXT"}


def _label_plainly(parameter: Any) -> None:
    if not hasattr(parameter, "display_type_rich"):  # an older Typer, which is plain already
        return
    typers_label = parameter.display_type_rich

    def label(ctx: Any) -> str:
        if isinstance(parameter, TyperArgument) or parameter.is_flag:
            return ""
        shown = typers_label(ctx=ctx)
        return "PATH" if shown.lower() in ("<path>", "<file>") else _VALUE_NAMES.get(shown, shown)

    parameter.display_type_rich = label


class _PlainHelp:
    def get_params(self, ctx: Any) -> list[Any]:
        parameters = super().get_params(ctx)  # type: ignore[misc]
        for parameter in parameters:
            if "display_type_rich" not in vars(parameter):
                _label_plainly(parameter)
        return parameters

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        pieces = super().collect_usage_pieces(ctx)  # type: ignore[misc]
        return [piece.replace("...}", "").replace("}", "").removeprefix("{") for piece in pieces]


class Command(_PlainHelp, TyperCommand):
    pass


class Group(_PlainHelp, TyperGroup):
    def invoke(self, ctx: Any) -> Any:
        try:
            return super().invoke(ctx)
        except Exception as error:
            if "://" in getattr(error, "message", ""):  # it quotes a misplaced word, perhaps a signed address
                from pcreg.io.sources import without_secrets

                error.message = without_secrets(error.message)  # type: ignore[attr-defined]
            raise
