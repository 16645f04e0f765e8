def getProperty(type):
    return (12, 0, 0)[type]
