"""`csc-hdr decompress`."""

from argparse import Namespace

from csc_hdr.compression import decompress
from csc_hdr.io import load_filters, write_image
from csc_hdr.io.files import check_output, reading
from csc_hdr.io.images import HDR_FORMATS, format_of


def run(args: Namespace) -> None:
    format_of(args.output, HDR_FORMATS)
    check_output(args.output, [args.input, args.filters])
    bank = load_filters(args.filters) if args.filters else None
    with reading(args.input, "a compressed image"):
        image = decompress(args.input.read_bytes(), filters=bank)
    write_image(args.output, image)
    print(f"wrote {args.output}")
