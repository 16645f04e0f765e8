def getVersion(handle):
    return 130000
