"""Reading a Parquet file, with the optional pyarrow."""

from tmjax.data.formats.binaries import PARQUET
from tmjax.data.formats.frames import from_frame
from tmjax.data.formats.layout import Sheet
from tmjax.data.formats.sources import Source, check_size
from tmjax.errors import InputError


def read_parquet(source: Source) -> Sheet:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise InputError(
            "It is a Parquet file, which needs pyarrow. Install the extra tmjax[parquet]: "
            "pip install '.[parquet]' in tmjax's folder, or pip install pyarrow."
        ) from None
    with source.open_seekable() as stream:
        try:
            file = pyarrow.parquet.ParquetFile(stream)
            about = file.metadata
            stored = sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups))
            # Its encodings pack a run of one value into a few bytes, so the size is judged by the cells too.
            check_size(max(stored, 8 * about.num_rows * about.num_columns), "Its table")
            table = file.read()
            nested = [field.name for field in table.schema if pyarrow.types.is_nested(field.type)]
            frame = table.drop_columns(nested).to_pandas(strings_to_categorical=True, date_as_object=False)
        except InputError:
            raise
        except (pyarrow.ArrowException, ValueError, KeyError, TypeError) as error:
            raise InputError(f"The Parquet file is damaged ({error}). Download or save it again.") from None
    sheet = from_frame(frame, source.name)
    sheet.kind, sheet.set_aside = PARQUET, dict.fromkeys(nested, "lists or records")
    return sheet
