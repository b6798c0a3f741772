from .raw_files import read_raw as read_raw
from .shots import RawShot as RawShot
