// The structures that the kernels take by value. tnsp_gpu/backend/cuda/layouts.py fills them.
// Axes are listed fastest first, strides count bytes, and a volume is below 2^31.

enum : int { MAX_AXES = 16, MAX_FACTORS = 8, MAX_COLUMNS = 256, TILE = 32, TILE_ROWS = 8 };

// Several axes that act as one index.
struct Axes {
    long long rank;
    long long volume;
    long long sizes[MAX_AXES];
    long long source_strides[MAX_AXES];
    long long target_strides[MAX_AXES];
};

struct Permutation {
    Axes read;   // the fastest in the source
    Axes write;  // the fastest in the target
    Axes outer;  // all others
};

struct Scaling {
    long long rank;
    long long volume;
    long long factor_count;
    long long complex_factors;  // one bit for each factor
    long long sizes[MAX_AXES];
    long long source_strides[MAX_AXES];
    long long factor_strides[MAX_FACTORS][MAX_AXES];
};
