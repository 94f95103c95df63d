"""Reading tables. docs/reference/tables.md says what is accepted and what is refused."""

from p2pagent.config.names import name_key
from p2pagent.data.columns import Columns
from p2pagent.data.delimited import text_cell
from p2pagent.data.frame import Frame
from p2pagent.data.memory import MemoryBudget
from p2pagent.data.numerals import exact_number
from p2pagent.data.reading import read_frame
from p2pagent.data.shards import load_shard, shard_from_arrays
from p2pagent.data.source import Source
from p2pagent.data.table import Shard, Table

__all__ = [
    "Columns",
    "Frame",
    "MemoryBudget",
    "Shard",
    "Source",
    "Table",
    "exact_number",
    "load_shard",
    "name_key",
    "read_frame",
    "shard_from_arrays",
    "text_cell",
]
