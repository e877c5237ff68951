"""Write arrays as other programs do."""

import h5py
import numpy as np
from scipy.io import savemat


def pairs(array, dtype="f4"):
    return np.stack([array.real, array.imag], -1).astype(dtype)


def save_mat73(path, **arrays):
    """MATLAB's HDF5: a 512-byte header, axes reversed, at least two of them, and complex as two fields."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            array = np.atleast_2d(array).T
            if np.iscomplexobj(array):
                array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
            file.create_dataset(name, data=array, compression="gzip").attrs["MATLAB_class"] = np.bytes_(
                "double"
            )
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def through_file(save):
    def write(path, **arrays):
        with open(path, "wb") as file:
            save(file, **arrays)

    return write


WRITERS = {
    "plain.npz": through_file(np.savez),
    "packed é.NPZ": through_file(np.savez_compressed),
    "v5.mat": through_file(lambda file, **arrays: savemat(file, arrays)),
    "v7.MAT": through_file(lambda file, **arrays: savemat(file, arrays, do_compression=True)),
    "v73.mat": save_mat73,
}
