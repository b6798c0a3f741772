"""`csc-hdr compress`."""

from argparse import Namespace

from csc_hdr.compression import compress
from csc_hdr.io import load_filters, read_image
from csc_hdr.io.files import check_output, write_bytes


def run(args: Namespace) -> None:
    check_output(args.output, [args.input, args.filters])
    bank = load_filters(args.filters) if args.filters else None
    image = read_image(args.input, layer=args.layer)
    content = compress(image, args.quality, filters=bank)
    write_bytes(args.output, content)
    print(f"wrote {args.output}: {8 * len(content) / image[0, 0].numel():.2f} bits a pixel")
