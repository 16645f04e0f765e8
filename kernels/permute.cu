// Copies a strided array into C order, through tiles in shared memory, so that a warp touches
// neighbouring addresses both when it reads and when it writes. Each side of a tile may span
// several axes, because a tensor's legs are often much shorter than a warp.
//
// Define ITEM_BYTES. Launch with blocks of TILE x TILE_ROWS threads, and any number of blocks.

#include "layouts.cuh"

// Items move as integers, which keeps every bit.
template <int Bytes> struct Bits;
template <> struct Bits<1> { unsigned char value; };
template <> struct Bits<4> { unsigned int value; };
template <> struct Bits<8> { unsigned long long value; };
template <> struct alignas(16) Bits<16> { unsigned long long low, high; };
using Item = Bits<ITEM_BYTES>;

struct Offsets {
    long long source;
    long long target;
};

__device__ __forceinline__ Offsets locate(const Axes& axes, unsigned position) {
    Offsets offsets = {0, 0};
    for (int axis = 0; axis < axes.rank; ++axis) {
        const unsigned size = axes.sizes[axis];
        const unsigned index = position % size;
        position /= size;
        offsets.source += index * axes.source_strides[axis];
        offsets.target += index * axes.target_strides[axis];
    }
    return offsets;
}

extern "C" __global__ void permute(char* __restrict__ target, const char* __restrict__ source,
                                   const Permutation layout) {
    __shared__ Item tile[TILE][TILE + 1];  // the padding spreads a column over all banks
    __shared__ Offsets read[TILE];
    __shared__ Offsets write[TILE];
    __shared__ Offsets outer;

    const unsigned read_volume = layout.read.volume;
    const unsigned write_volume = layout.write.volume;
    const unsigned read_tiles = (read_volume + TILE - 1) / TILE;
    const unsigned write_tiles = (write_volume + TILE - 1) / TILE;
    const unsigned tiles = read_tiles * write_tiles * layout.outer.volume;
    const unsigned lane = threadIdx.x;

    for (unsigned number = blockIdx.x; number < tiles; number += gridDim.x) {
        const unsigned first_read = number % read_tiles * TILE;
        const unsigned first_write = number / read_tiles % write_tiles * TILE;

        // The divisions are done once for each row and column, and not for each item.
        if (threadIdx.y == 0) {
            read[lane] = locate(layout.read, first_read + lane);
        } else if (threadIdx.y == 1) {
            write[lane] = locate(layout.write, first_write + lane);
        } else if (threadIdx.y == 2 && lane == 0) {
            outer = locate(layout.outer, number / read_tiles / write_tiles);
        }
        __syncthreads();

        for (unsigned row = threadIdx.y; row < TILE; row += TILE_ROWS) {
            if (first_read + lane < read_volume && first_write + row < write_volume) {
                const long long offset = outer.source + write[row].source + read[lane].source;
                tile[row][lane] = *reinterpret_cast<const Item*>(source + offset);
            }
        }
        __syncthreads();

        for (unsigned row = threadIdx.y; row < TILE; row += TILE_ROWS) {
            if (first_write + lane < write_volume && first_read + row < read_volume) {
                const long long offset = outer.target + read[row].target + write[lane].target;
                *reinterpret_cast<Item*>(target + offset) = tile[lane][row];
            }
        }
        __syncthreads();
    }
}
