"""The CUDA runtime."""

from standin import cards, config
from standin.cards import CUDARuntimeError


def getDeviceCount():
    cards.require_driver()
    return config.devices


def getDevice():
    cards.require_driver()
    return cards.current.card


def setDevice(device):
    if not 0 <= device < getDeviceCount():
        raise CUDARuntimeError(101, "cudaErrorInvalidDevice")
    cards.current.card = device
    cards.contexts.add(device)


def getDeviceProperties(device):
    cards.require_driver()
    major, minor = divmod(config.capability, 10)
    return {"name": b"stand-in", "major": major, "minor": minor, "totalGlobalMem": config.memory}


def memGetInfo():
    return config.memory - cards.pools[getDevice()].held, config.memory


def driverGetVersion():
    return 13000 if config.driver else 0


def runtimeGetVersion():
    return 13000
