"""What the commands refuse at once. Each is well above real use, and the Python API has none."""

MAX_TEXT_BYTES = 1 << 30  # text, standard input, and xlsx once unpacked
MAX_BINARY_BYTES = 16 << 30  # npy and parquet
MAX_COLUMNS = 2000
MAX_COMPONENTS = 1000
