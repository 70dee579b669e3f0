"""The help of a command with many options, which are grouped by purpose with the common ones first."""

from typing import Any

from typer.core import TyperCommand

GROUPS = {
    "Common options": "output memory target columns method tol overwrite json quiet help",
    "The problem": "categories absorb errors cluster intercept ridge weights penalty lower upper shift skip-nan x0",
    "Reading tables": "drop-missing delimiter decimal encoding header-row time-unit",
    "Reading arrays and remote data": "transpose strict storage-options",
    "More outputs": "residuals plot log-json keep-unconverged",
    "Limits, checkpoints and growing data": "max-passes time-limit checkpoint checkpoint-every state keep-alike",
    "Machines and disks": "workers scheduler scratch working-copy",
    "Tuning": "group-rows seed fraction rule schedule directions",
}
"""The flags under each heading, in order. A command shows those that it has, and any others among the common ones."""


class GroupedCommand(TyperCommand):
    """typer groups options only in its rich help, which is slow to import."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        arguments, options = [], {}
        for parameter in self.get_params(ctx):
            if (record := parameter.get_help_record(ctx)) is None:
                continue
            if parameter.param_type_name == "argument":
                arguments.append(record)
            else:
                options[max(parameter.opts, key=len).lstrip("-")] = record
        groups = [[options.pop(flag) for flag in flags.split() if flag in options] for flags in GROUPS.values()]
        groups[0] += options.values()
        for heading, records in zip(["Arguments", *GROUPS], [arguments, *groups], strict=True):
            if records:
                with formatter.section(heading):
                    formatter.write_dl(records)
