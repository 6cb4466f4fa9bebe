"""The report of what an ingest did."""

from dataclasses import dataclass, field, replace

from storage.notices import Notice, texts
from storage.text import counted

# With more sources than this, those that need no attention share one line for each kind.
_MAX_LISTED_SOURCES = 10
# The codes of the notices that are always shown.
_ATTENTION_CODES = ("left_out", "assumed")
# The codes of those that are also shown for files that the user named, if the call has only a few.
_SUMMARY_CODES = ("range", "totals")
_MAX_SUMMARIZED_SOURCES = 3


@dataclass(frozen=True)
class IngestedSource:
    """One file or table that was ingested."""

    source: str
    kind: str
    rows: int
    new: int
    revised: int
    notices: tuple[Notice, ...] = ()
    """How it was read. Its warnings are in the report."""
    by_hand: bool = False
    """Whether it was named in the call, as opposed to found in the inbox."""

    @property
    def description(self) -> tuple[str, ...]:
        return tuple(texts(self.notices))

    @property
    def line(self) -> str:
        return f"{self.source}: {counted(self.rows, 'row')} of {self.kind}; {self.new:,} new, {self.revised:,} revised."


@dataclass
class IngestReport:
    """What one call ingested. `notices` is the whole report, and `lines` is the same as text."""

    sources: list[IngestedSource] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    set_aside: list[str] = field(default_factory=list)
    """A message for each file that was refused and skipped."""
    unchanged: int = 0
    """The number of files that had been ingested before."""
    dry_run: bool = False
    closing: list[str] = field(default_factory=list)
    """The lines that end the report."""
    _codes: dict[str, str] = field(default_factory=dict, repr=False)
    """The code of each notice in `warnings` and `closing`, by its text."""

    def notify(self, *notices: Notice) -> None:
        """Add each notice to `warnings` or to `closing`, by its severity."""
        for notice in notices:
            self._codes[notice.text] = notice.code
            (self.warnings if notice.is_warning else self.closing).append(notice.text)

    @property
    def losses(self) -> list[Notice]:
        """A warning for each file that was set aside, or taken in without its bad rows."""
        files = [Notice.warning("file_set_aside", f"A file was set aside. {message}") for message in self.set_aside]
        return files + [
            Notice.warning("bad_rows", text) for text in self.warnings if self._codes.get(text) == "bad_rows"
        ]

    @property
    def new_rows(self) -> int:
        return sum(source.new + source.revised for source in self.sources)

    @property
    def changed(self) -> bool:
        return self.new_rows > 0 and not self.dry_run

    @property
    def taken(self) -> list[str]:
        """The part of `lines` that tells of the sources."""
        return texts(self._source_notices())

    @property
    def notices(self) -> list[Notice]:
        """The whole report, in the order in which it is printed."""
        notices = self._source_notices()
        notices += [Notice.warning(self._codes.get(text, "ingest"), text) for text in self.warnings]
        notices += [Notice.info("set_aside", f"Set aside: {text}") for text in self.set_aside]
        if self.unchanged:
            files_were = "file was" if self.unchanged == 1 else "files were"
            notices.append(Notice.info("unchanged", f"{self.unchanged:,} {files_were} ingested before."))
        if not notices:
            notices.append(Notice.info("empty_inbox", "The inbox has no files."))
        if self.dry_run:
            return [*notices, Notice.info("dry_run", "This was a dry run. Nothing was stored.")]
        return notices + [Notice.info(self._codes.get(text, "ingest"), text) for text in self.closing]

    @property
    def lines(self) -> list[str]:
        return [str(notice) for notice in self.notices]

    def _source_notices(self) -> list[Notice]:
        """Return a notice for each source, or for each kind if they are many, and below it what needs attention."""
        notices = []
        unremarkable: dict[str, list[IngestedSource]] = {}
        for source in self.sources:
            details = self._notices_to_show(source)
            if details or len(self.sources) <= _MAX_LISTED_SOURCES:
                notices.append(Notice.info("ingested", source.line))
                notices += [replace(detail, text=f"  {detail.text}") for detail in details]
            else:
                unremarkable.setdefault(source.kind, []).append(source)
        return notices + [Notice.info("ingested", _combined(group).line) for group in unremarkable.values()]

    def _notices_to_show(self, source: IngestedSource) -> list[Notice]:
        if self.dry_run:
            return list(source.notices)
        codes: tuple[str, ...] = _ATTENTION_CODES
        if source.by_hand and len(self.sources) <= _MAX_SUMMARIZED_SOURCES:
            codes += _SUMMARY_CODES
        return [notice for notice in source.notices if notice.code in codes]


def _combined(sources: list[IngestedSource]) -> IngestedSource:
    """Add up several sources of one kind."""
    return IngestedSource(
        source=f"{len(sources):,} files" if len(sources) > 1 else sources[0].source,
        kind=sources[0].kind,
        rows=sum(source.rows for source in sources),
        new=sum(source.new for source in sources),
        revised=sum(source.revised for source in sources),
    )
