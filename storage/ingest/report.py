"""What an ingest did."""

from dataclasses import dataclass, field

from storage.text import counted

_MOST_LISTED = 10
_MOST_SUMMED_UP = 3
_NEEDS_ATTENTION = ("Left out", "Assumed")
_SUMMARY = ("Range:", "Totals:")


@dataclass(frozen=True)
class Taken:
    """One file or table, and the `description` of how it was read. `by_hand` if it was named in the call."""

    source: str
    kind: str
    rows: int
    new: int
    revised: int
    description: tuple[str, ...] = ()
    by_hand: bool = False

    @property
    def line(self) -> str:
        return f"{self.source}: {counted(self.rows, 'row')} of {self.kind}; {self.new:,} new, {self.revised:,} revised."


@dataclass
class IngestReport:
    """`set_aside` has one message for each file that was refused and skipped, and `unchanged` counts files."""

    sources: list[Taken] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    set_aside: list[str] = field(default_factory=list)
    unchanged: int = 0
    dry_run: bool = False
    closing: list[str] = field(default_factory=list)

    @property
    def new_rows(self) -> int:
        return sum(each.new + each.revised for each in self.sources)

    @property
    def changed(self) -> bool:
        return self.new_rows > 0 and not self.dry_run

    @property
    def taken(self) -> list[str]:
        """A line for each source, or for each kind if they are many, and what needs attention. A dry run tells all."""
        lines, plain = [], dict[str, list[Taken]]()
        for each in self.sources:
            shown = _NEEDS_ATTENTION + (_SUMMARY if each.by_hand and len(self.sources) <= _MOST_SUMMED_UP else ())
            notes = [f"  {note}" for note in each.description if self.dry_run or note.startswith(shown)]
            if notes or len(self.sources) <= _MOST_LISTED:
                lines += [each.line, *notes]
            else:
                plain.setdefault(each.kind, []).append(each)
        for kind, group in plain.items():
            rows, new, revised = (sum(getattr(each, name) for each in group) for name in ("rows", "new", "revised"))
            lines.append(
                Taken(f"{len(group):,} files" if group[1:] else group[0].source, kind, rows, new, revised).line
            )
        return lines

    @property
    def lines(self) -> list[str]:
        lines = [*self.taken, *(f"Warning: {text}" for text in self.warnings)]
        lines += [f"Set aside: {text}" for text in self.set_aside]
        if self.unchanged:
            lines.append(f"{self.unchanged:,} {'file was' if self.unchanged == 1 else 'files were'} ingested before.")
        closing = ["This was a dry run. Nothing was stored."] if self.dry_run else self.closing
        return [*(lines or ["The inbox has no files."]), *closing]
