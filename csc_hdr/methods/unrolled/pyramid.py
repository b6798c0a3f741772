"""A small network that looks down to 1/16 scale, and so reaches across wide areas."""

from torch import Tensor, nn

from csc_hdr.kernels.fusion import added
from csc_hdr.layers.convolutions import Conv, Residual, doubled


class Pyramid(nn.Module):
    """A U-Net. From features at 1/2 scale and four at 1/4, it gives new ones and a change of
    offset."""

    def __init__(self, fine: int, coarse: int, blocks: int) -> None:
        super().__init__()
        self.level = Conv(4, coarse, 1)
        self.down = nn.ModuleList(Conv(n, coarse, 2, stride=2) for n in (fine, coarse, coarse))
        self.inward, self.far, self.outward = (Residual(coarse) for _ in range(3))
        self.near = nn.Sequential(*(Residual(coarse) for _ in range(blocks)))
        self.leave = Conv(coarse, fine, 1)
        self.offset = Conv(coarse, 3, 1, gain=0.0)

    def forward(self, half: Tensor, level: Tensor) -> tuple[Tensor, Tensor]:
        quarter = self.down[0](half, then=(added, self.level(level)))
        eighth = self.inward(self.down[1](quarter))
        eighth = self.outward(eighth + doubled(self.far(self.down[2](eighth))))
        quarter = self.near(quarter + doubled(eighth))
        return doubled(self.leave(quarter)).add_(half), self.offset(quarter)
