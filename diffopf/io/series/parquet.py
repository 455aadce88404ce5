"""Parquet files. Their columns are spelled as text, so that they meet the same checks as any other file's."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from diffopf.errors import InputError
from diffopf.io.series import limits
from diffopf.io.series.cells import Column, Dialect, Table, classify, tidy
from diffopf.io.series.options import Options, parse_zone


def read_parquet(data: bytes, options: Options) -> Table:
    try:
        return _as_text(_load(data), options)
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError) as error:
        raise InputError(
            f"is a damaged or incomplete Parquet file ({error}); save or fetch it again"
        ) from error


def _load(data: bytes) -> pa.Table:
    metadata = pq.read_metadata(pa.BufferReader(data))
    limits.check_shape(metadata.num_rows, metadata.num_columns)
    groups = [metadata.row_group(i) for i in range(metadata.num_row_groups)]
    limits.check_unpacked_size(sum(group.total_byte_size for group in groups))
    schema = metadata.schema.to_arrow_schema()
    if nested := [field.name for field in schema if pa.types.is_nested(field.type)]:
        raise InputError(f"column {nested[0]!r} holds lists or records; save one plain column per series")
    if not metadata.num_rows or not metadata.num_columns:
        raise InputError("has no rows of data")
    # Repeated text is stored once, and stays so until its full size is known.
    table = pq.ParquetFile(pa.BufferReader(data), read_dictionary=schema.names).read()
    limits.check_unpacked_size(sum(_full_size(chunk) for column in table.columns for chunk in column.chunks))
    return table


def _full_size(values: pa.Array) -> int:
    if not pa.types.is_dictionary(values.type):
        return values.nbytes
    lengths = pc.binary_length(values.dictionary.cast(pa.large_string()))
    return pc.sum(lengths.take(values.indices)).as_py() or 0


def _as_text(table: pa.Table, options: Options) -> Table:
    lines = np.arange(1, table.num_rows + 1)
    columns, zones = [], {}
    names = tidy(pa.array(table.column_names, pa.large_string())).to_pylist()
    for position, (stored_name, values) in enumerate(zip(names, table.columns, strict=True), 1):
        name = "" if re.fullmatch(r"__index_level_\d+__", stored_name) else stored_name
        if isinstance(values.type, pa.BaseExtensionType):
            raise InputError(
                f"column {stored_name!r} has the type {values.type}; save plain times and numbers"
            )
        if pa.types.is_timestamp(values.type) and values.type.tz:
            zones[name] = parse_zone(values.type.tz)
            values = values.cast(pa.timestamp(values.type.unit, "UTC"))
        is_number = pa.types.is_floating(values.type) or pa.types.is_decimal(values.type)
        text = tidy(values.cast(pa.large_string()).fill_null("").combine_chunks())
        stored = np.full(len(text), is_number or pa.types.is_integer(values.type))
        if pa.types.is_duration(values.type):  # a count of ticks would pass for a series
            text = pa.array(values.to_pandas().astype(str).fillna("").tolist(), pa.large_string())
        kind = classify(text, options.missing_words)
        columns.append(Column(name, position, text, kind, stored, lines, "row"))
    return Table(columns, Dialect(line_word="row", zones=zones))
