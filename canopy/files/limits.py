"""Limits far above real use, so that a damaged header is refused before it costs memory."""

# Point files
MAX_COORDINATE_M = 1e8  # over twice round the earth
MAX_ELEVATION_M = 1e5
MIN_LAS_SCALE, MAX_LAS_SCALE = 1e-16, 10.0  # the step between two stored coordinates
MAX_LAS_RECORDS = 100_000
MAX_CRS_RECORD_BYTES = 2**20
MAX_LAZ_CHUNKS = 4_000_000  # 200 billion points at the usual 50,000 a chunk
MAX_LAZ_CHUNK_BYTES = 2**29  # one chunk, decoded: 400 times the usual

# Rasters
MAX_BANDS = 2_000  # four times the usual hyperspectral cube
MAX_RASTER_CELLS = 5 * 10**11  # in one file: 5,000 square kilometres at 10 cm
MAX_BLOCK_BYTES = 2**29  # one strip or tile, decoded
MAX_VALUES_IN_MEMORY = 10**9  # a raster read whole, in cells times bands

# Processing
MAX_TILE_CELLS = 2**28  # one tile with its halo: 50 times the usual

# Tables and settings
MAX_TEXT_BYTES = 2**29
MAX_SETTINGS_BYTES = 2**18  # TOML, which is slow to parse
MAX_DOCUMENT_BYTES = 2**26  # JSON or a VRT: the record of a run on 300,000 files
MAX_DEPTH = 32  # of nested tables and lists, of a dotted name, or of VRTs in VRTs
MAX_TABLE_COLUMNS = 5_000
