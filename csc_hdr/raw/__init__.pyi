from .shots import RawShot as RawShot
from .shots import read_raw as read_raw
