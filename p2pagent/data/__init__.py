"""Reading tables."""

from p2pagent.data.shards import load_shard
from p2pagent.data.table import Shard, Table, name_key

__all__ = ["Shard", "Table", "load_shard", "name_key"]
