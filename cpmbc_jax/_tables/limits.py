"""What the commands refuse at once. Each is well above real use, and the Python API has none."""

MAX_TEXT_BYTES = 1 << 30  # text, standard input, workbooks, and whatever is unpacked
MAX_BINARY_BYTES = 16 << 30  # npy, npz, parquet, Feather, h5ad and FCS
MAX_COLUMNS = 100_000
MAX_COMPONENTS = 1000
