"""Choose the sequence of methods, by ranking what each declares. No method is known here by its name."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise

from oocsolve.driver.stage import Stage
from oocsolve.methods import METHODS
from oocsolve.methods.base import Method, Role
from oocsolve.planning.stages import StageBuilder

# A direct method is taken outright if the model gives it no longer than this.
_SMALL_SECONDS = 2.0
# It is also worth this many times an iteration's time: it needs no luck, and it finds the rank and the condition.
_DIRECT_PREMIUM = 2.0
# On a square matrix, an iteration is tried for a few sweeps if a direct method would take as long as this many.
_WORTH_A_TRIAL = 24
# One iteration yields to another only when its forecast is beyond this many sweeps.
_LEAST_PATIENCE = 300
# A method that needs scratch space must save this long over one that needs none.
_SCRATCH_SECONDS = 0.3


@dataclass(frozen=True)
class Choice:
    """The stages in the order in which they take over, and the reason for the first."""

    stages: list[Stage]
    reason: str


def named(method: Method, builder: StageBuilder) -> Choice | None:
    """The user's method. A direct one is followed by those that take over if it meets a matrix it cannot factor."""
    first = builder.stage(method)
    if first is None:
        return None
    rescuers = _successors(method) if method.role is Role.DIRECT else []
    return Choice([first, *_feasible(rescuers, builder)], "It was asked for.")


def automatic(builder: StageBuilder) -> Choice | None:
    """The four rules of `auto`, in the order of docs/methods.md. None if no method fits."""
    ranking = _Ranking(builder)
    direct, iteration = ranking.first(Role.DIRECT), ranking.first(Role.ITERATIVE)

    # 1. A shortcut goes before the direct method, if it can spare a read of A.
    if direct and (shortcut := ranking.shortcut_for(direct)):
        return Choice([shortcut, *ranking.chain(direct)], f"{ranking.merit(shortcut)}.")

    # 2. The direct method goes first if the problem is small, or if an iteration would gain little on it.
    if direct and not (iteration and ranking.is_worth_trying(iteration, direct)):
        return Choice(ranking.chain(direct), f"{ranking.merit(direct)}{ranking.limits}.")
    if iteration is None:
        return None

    # 3. Otherwise the iteration that takes the fewest passes goes first.
    rest = ranking.before(direct, after=iteration) + ranking.chain(direct) if direct else ranking.chain(iteration)[1:]
    if rest and builder.local and iteration.route.paging.all_resident and not builder.hold:
        return automatic(replace(builder, hold=True))

    # 4. Each iteration gives way when the next method is forecast to finish first.
    against = f"{direct.method.name} is predicted to be slower" if direct else "No direct method fits"
    return Choice(_with_patience([iteration, *rest]), f"{against}, and {ranking.merit(iteration)}{ranking.limits}.")


def parallel_methods() -> list[str]:
    """The names of the methods that run on a cluster, direct ones first."""
    kinds = sorted(METHODS.values(), key=lambda kind: kind.role is not Role.DIRECT)
    return [kind.name for kind in kinds if kind.parallel]


class _Ranking:
    """The stages of all methods that suit the problem and fit the budget, the best of each role first."""

    def __init__(self, builder: StageBuilder) -> None:
        self._builder = builder
        fitting = _feasible([kind() for kind in METHODS.values()], builder)
        self._stages = {stage.method.stored_name: stage for stage in sorted(fitting, key=_rank)}

    def first(self, role: Role) -> Stage | None:
        return next((stage for stage in self._stages.values() if stage.method.role is role), None)

    def chain(self, stage: Stage) -> list[Stage]:
        """The stage, and those that it can hand over to."""
        return [stage, *filter(None, (self._stages.get(each.stored_name) for each in _successors(stage.method)))]

    def shortcut_for(self, direct: Stage) -> Stage | None:
        """A shortcut that reads A from the same place as the direct method, unless that method is quick anyway."""
        shortcut = self.first(Role.SHORTCUT)
        is_quick = direct.seconds <= _SMALL_SECONDS and direct.route.paging.all_resident
        if shortcut is None or is_quick or shortcut.route.copy is not direct.route.copy:
            return None
        return replace(shortcut, sweeps=1)  # If it succeeds, verification is all that it costs.

    def is_worth_trying(self, iteration: Stage, direct: Stage) -> bool:
        """The shape of a square matrix does not predict an iteration's time, so there a short trial is priced.

        An iteration on any other matrix that stays in memory takes one read, which a factor in scratch cannot beat.
        """
        if direct.needs.scratch and iteration.route.paging.all_resident and not self._is_square:
            return True
        rival = _WORTH_A_TRIAL * iteration.sweep_seconds if self._is_square else _DIRECT_PREMIUM * iteration.seconds
        return direct.seconds > max(_SMALL_SECONDS, rival)

    def before(self, direct: Stage, *, after: Stage) -> list[Stage]:
        """The iterations that can take over from another, and are also predicted to beat the direct method."""
        later = [] if self._is_square else self.chain(after)[1:]
        return [stage for stage in later if _DIRECT_PREMIUM * stage.seconds < direct.seconds]

    def merit(self, stage: Stage) -> str:
        return stage.method.merit(self._builder.size)

    @property
    def limits(self) -> str:
        """A clause on what has narrowed the choice."""
        among = " and ".join(parallel_methods())
        return "" if self._builder.local else f"; on a cluster the choice is among the parallel methods, {among}"

    @property
    def _is_square(self) -> bool:
        return self._builder.size.n_rows == self._builder.size.n_cols


def _feasible(methods: list[Method], builder: StageBuilder) -> list[Stage]:
    """The stages of those methods that suit the problem, and fit the budget and the scratch space."""
    stages = (builder.stage(method) for method in methods if builder.considers(method))
    return [stage for stage in stages if stage and builder.has_scratch_for(stage)]


def _successors(method: Method) -> list[Method]:
    if unknown := set(method.hands_over_to) - set(METHODS):
        raise ValueError(f"The method {method.name} hands over to {min(unknown)!r}, which is not in METHODS.")
    return [METHODS[name]() for name in method.hands_over_to]


def _rank(stage: Stage) -> float:
    """Direct methods are ranked by time. Iterations are ranked by passes, which are the scarce resource."""
    if stage.method.role is Role.DIRECT:
        return stage.seconds + _SCRATCH_SECONDS * bool(stage.needs.scratch)
    return stage.sweeps


def _with_patience(stages: list[Stage]) -> list[Stage]:
    for place, (stage, following) in enumerate(pairwise(stages)):
        if stage.method.role is Role.ITERATIVE:
            patience = following.seconds / stage.sweep_seconds
            if following.method.role is Role.ITERATIVE:  # Whatever slows one iteration slows the next, except noise.
                patience = max(_LEAST_PATIENCE, 4 * following.sweeps)
            stages[place] = replace(stage, patience=max(patience, 2))
    return stages
