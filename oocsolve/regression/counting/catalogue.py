"""The sources of a fit, indexed so that recognising one more file does not go through all earlier ones."""

from __future__ import annotations

from collections.abc import Iterable

from oocsolve.regression.counting.search import Runs
from oocsolve.regression.counting.signature import Signature
from oocsolve.regression.counting.sources import Counted, renewed


class Catalogue:
    """An index of a list of sources. The list may change only through `record`."""

    def __init__(self, sources: list[Counted]) -> None:
        self.sources, self.runs = sources, Runs()
        self.holders: dict[Signature, Counted] = {}
        """The earliest source of each known run."""
        self._by_fingerprint: dict[str, list[Counted]] = {}
        self._by_signature: dict[Signature | None, list[Counted]] = {}
        self._by_content: dict[tuple[str | None, str], Counted] = {}
        self._enter(sources)

    def record(self, source: Counted) -> None:
        """Append a source to the list. A file that comes again with the same rows keeps one record."""
        earlier = self._by_content.get((source.location, source.digest))
        if earlier is not None and source.location is not None:
            source = renewed(earlier, source)
            for sources in (
                self.sources,
                self._by_fingerprint[earlier.fingerprint],
                self.with_signature(earlier.signature),
            ):
                del sources[next(place for place, each in enumerate(sources) if each is earlier)]
            del self._by_content[source.location, source.digest]
        self.sources.append(source)
        self._enter([source])

    def with_fingerprint(self, fingerprint: str) -> list[Counted]:
        return self._by_fingerprint.get(fingerprint, [])

    def with_signature(self, signature: Signature | None) -> list[Counted]:
        return self._by_signature.get(signature, [])

    def _enter(self, sources: Iterable[Counted]) -> None:
        new = []
        for source in sources:
            self._by_fingerprint.setdefault(source.fingerprint, []).append(source)
            self._by_signature.setdefault(source.signature, []).append(source)
            self._by_content.setdefault((source.location, source.digest), source)
            for run in source.runs:
                if run not in self.holders:
                    self.holders[run] = source
                    new.append(run)
        self.runs.add(new)
