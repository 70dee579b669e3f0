"""The help of a command with many options, which are grouped by purpose with the common ones first."""

from typing import Any

from typer.core import TyperCommand

GROUPS = {
    "Common options": "output save keep size memory budgets target problem rows columns method methods tol overwrite "
    "json quiet help",
    "The problem": "categories absorb errors cluster intercept ridge weights penalty lower upper shift skip-nan x0 "
    "noise condition per-row",
    "Reading tables": "drop-missing delimiter decimal encoding header-row time-unit",
    "Reading arrays and remote data": "transpose strict storage-options",
    "Outputs": "residuals plot csv html log-json keep-unconverged chunks compression",
    "Limits and checkpoints": "max-passes time-limit checkpoint checkpoint-every",
    "Growing data": "state keep-alike",
    "Machines and disks": "workers scheduler scratch working-copy working-copies",
    "Estimating the cost on other storage": "storage latency bandwidth price currency",
    "Tuning": "group-rows seed fraction fractions rule rules schedule schedules directions repeats",
}
"""The flags under each heading, in order. A command shows those that it has, and any others after --help."""


class GroupedCommand(TyperCommand):
    """typer groups options only in its rich help, which is slow to import."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        arguments, options = [], {}
        for parameter in self.get_params(ctx):
            if (record := parameter.get_help_record(ctx)) is None:
                continue
            if parameter.param_type_name == "argument":
                arguments.append((parameter.metavar, record[1]))  # typer would add the Python type.
            else:
                options[max(parameter.opts, key=len).lstrip("-")] = record
        groups = [[options.pop(flag) for flag in flags.split() if flag in options] for flags in GROUPS.values()]
        groups[0] += options.values()
        for heading, records in zip(["Arguments", *GROUPS], [arguments, *groups], strict=True):
            if records:
                with formatter.section(heading):
                    formatter.write_dl(records)
