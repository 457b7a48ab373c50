"""Tables that are text: which reader a file needs."""

from dalib.formats.limits import unreadable
from dalib.formats.tables.csv import read_csv
from dalib.formats.tables.obs_seq import is_obs_seq, read_obs_seq
from dalib.formats.tables.options import TableOptions
from dalib.formats.tables.table import Table
from dalib.formats.text import decode


def read_text_table(
    data: bytes, name: str, options: TableOptions, notices: dict[str, str]
) -> Table:
    if data[4:16] == b"obs_sequence" and 0 in data[:4]:  # after a Fortran record's length
        raise unreadable(
            f"{name} is a binary obs_seq. Write it as ASCII with DART's obs_sequence_tool."
        )
    text, guessed = decode(data, name)
    if guessed:
        notices["encoding_guessed"] = (
            f"{name} is not Unicode. Its labels were read as Windows-1252; numbers are not affected."
        )
    reader = read_obs_seq if is_obs_seq(text) else read_csv
    return reader(text, name, options)
