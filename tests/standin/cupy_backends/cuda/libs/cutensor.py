COMPUTE_DESC_TF32 = 4096


class CuTensorError(RuntimeError):
    pass


def get_version():
    return 20900
