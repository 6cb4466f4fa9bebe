"""Checks inputs and adds them to the lake. `intake` has the entry points and an outline of the steps."""

from storage.ingest.intake import ingest, ingest_files, ingest_inbox, ingest_table
from storage.ingest.report import IngestReport

__all__ = ["IngestReport", "ingest", "ingest_files", "ingest_inbox", "ingest_table"]
