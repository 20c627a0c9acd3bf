import pytest
from cuda import emulator

from ep_service.kernels.devices import GpuError, open_backend, visible_gpus


@pytest.fixture(scope="session")
def kernel_folder(tmp_path_factory):
    return str(tmp_path_factory.mktemp("kernels"))


@pytest.fixture
def emulated(kernel_folder):
    """The product's back end, with the emulator in CuPy's place."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(emulator.FOLDER, kernel_folder)
        patch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
        emulator.install(patch)
        yield open_backend("cuda")
    emulator.forget_device()


@pytest.fixture(params=["emulated", "real"])
def gpu(request):
    if request.param == "emulated":
        return request.getfixturevalue("emulated")
    try:
        visible_gpus()
    except GpuError:
        pytest.skip("this machine has no GPU that CuPy can see")
    return open_backend("cuda")
