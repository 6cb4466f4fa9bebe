"""Feeds damaged files to each parser of our own, and fails on a traceback or a hang.

python -m tests.storage.readers.fuzz [MINUTES_EACH [PARSER ...]]
"""

import random
import signal
import sys
import tempfile
import time
import traceback
import warnings
from itertools import count
from pathlib import Path

from storage.errors import InputError
from storage.readers import ReadOptions, read_file
from tests.storage.readers import test_doubts as doubts
from tests.storage.readers.formats import test_market_formats as market
from tests.storage.readers.kinds.test_sessions import SESSIONS
from tests.storage.readers.test_random_shapes import damaged, specimens

HANG_CPU_SECONDS = 5
OLDER_MSCONS = (
    "UNB+UNOC:3+A+B+130324:0600+1'UNH+1+MSCONS:D:04B:UN:2.1'LOC+172+DE0001::89'DTM+163:201303240000?+01:303'"
    "DTM+672:15:806'LIN+1'PIA+5+1-1?:1.5.0:SRW'QTY+46:2'QTY+46:4'UNT+9+1'UNZ+1+1'"
)
MSCONS, NEM12, EDA, SPANISH, JSON, WEB_PAGE, LOGGER, UNTIDY = specimens()
OMIE = market.omie("10/06/2025", "09/06/2025", [str(hour) for hour in range(1, 25)])
FLAGGED = doubts.lines("Time,Import (kWh),Status", doubts.HOURS, 0.2 + doubts.SUNSHINE, ["ok", "ok", "invalid"] * 16)
CHANNELS = "\n".join(
    [
        "200,NAAA000001,E1V1,,E1,,,kWh,30,",
        *(doubts.nem12_day(day, 48, 0.5) for day in range(10, 17)),
        "400,1,20,N",
        "200,NAAA000001,E1V1,,V1,,,,10,",
        doubts.nem12_day(10, 144, 230),
        "900",
    ]
)
AUTUMN = doubts.lines(
    "Date,From,To,kWh", ["2025-10-26"] * 3, ["02:30", "03:00", "02:30"], ["03:00", "02:30", "03:00"], [3, 1, 4]
)
TITLED = "Results for 13.06.2025\n" + doubts.lines("Hour,Price (EUR/MWh)", range(1, 25), range(50, 74))
RANGES = doubts.lines("Tid,EUR/MWh", [f"2025-06-10 kl. {hour}-{hour + 1}" for hour in range(24)], range(50, 74))
XML_ROWS = "".join(f"<r><day>2025-06-13</day><from>{hour}:00</from><price>5{hour}</price></r>" for hour in range(24))
PARSERS = {
    "mscons": ("meters", [MSCONS, OLDER_MSCONS]),
    "nem12": ("meters", [NEM12, CHANNELS]),
    "exports": ("meters", [FLAGGED, AUTUMN]),
    "price-tables": ("prices", [TITLED, RANGES, f'<prices unit="EUR/MWh">{XML_ROWS}</prices>']),
    "eda": ("meters", [EDA]),
    "spanish": ("meters", [SPANISH]),
    "documents": ("meters", [JSON, WEB_PAGE]),
    "tables": ("meters", [LOGGER, UNTIDY]),
    "prices": ("prices", [OMIE, market.elspot("EUR"), market.nord_pool_reply("EUR"), market.awattar("EUR")]),
    "sessions": ("sessions", list(SESSIONS.values())),
}


def hang(*_):
    raise TimeoutError


def fuzz(path, kind, texts, cpu_seconds):
    """Counts the files and those that were read, and gives a file for each line that failed."""
    faults, read, end = {}, 0, time.process_time() + cpu_seconds
    for seed in count():
        if time.process_time() > end:
            return seed, read, faults
        chance = random.Random(seed)
        text, options = chance.choice(texts), {"home": "h01", "device": "car", "timezone": "Europe/Berlin"}
        options |= {"zone": chance.choice(["NO4", "ES", "DK1"])} if kind == "prices" else {}
        options |= {"unit": "kWh", "label": "start"} if kind == "meters" and chance.random() < 0.6 else {}
        path.write_bytes(data := damaged(chance, text if isinstance(text, bytes) else text.encode()))
        signal.setitimer(signal.ITIMER_VIRTUAL, HANG_CPU_SECONDS)
        try:
            read_file(path, kind, ReadOptions(**options), 15)
            read += 1
        except InputError:
            pass
        except Exception as error:
            ours = [frame for frame in traceback.extract_tb(error.__traceback__) if "storage" in frame.filename][-1]
            faults.setdefault(f"{ours.filename}:{ours.lineno} {type(error).__name__}", f"{error}; seed {seed}: {data}")
        finally:
            signal.setitimer(signal.ITIMER_VIRTUAL, 0)


def main(minutes="3", *names):
    signal.signal(signal.SIGVTALRM, hang)
    warnings.simplefilter("error", RuntimeWarning)
    failed = False
    with tempfile.TemporaryDirectory() as folder:
        for name in names or PARSERS:
            files, read, faults = fuzz(Path(folder) / "input", *PARSERS[name], 60 * float(minutes))
            lines = [f"  {place}: {example}" for place, example in faults.items()]
            print(f"{name}: {files:,} files, {read:,} read, {len(faults)} faults", *lines, sep="\n", flush=True)
            failed |= bool(faults)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
