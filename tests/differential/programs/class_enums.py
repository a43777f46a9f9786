"""Members of a script's enums are the same objects after a round trip."""

import enum

from backends import pool


class Action(enum.Enum):
    LEFT = -1
    RIGHT = 1
    FORWARD = 1

    @property
    def opposite(self):
        return Action(-self.value)


class Sensor(enum.IntFlag):
    CAMERA = 1
    LIDAR = 2


class Planet(enum.Enum):
    EARTH = (5.97, 6.37)

    def __init__(self, mass, radius):
        self.mass, self.radius = mass, radius


REWARDS = {Action.LEFT: 0, Action.RIGHT: 10}


def step(action, sensors):
    return (
        action.opposite,
        REWARDS[action],
        sensors | Sensor.LIDAR,
        Planet.EARTH,
        Planet.EARTH.radius,
        list(Action.__members__),
    )


with pool() as workers:
    action, reward, sensors, planet, radius, names = workers.submit(
        step, Action.FORWARD, Sensor.CAMERA
    ).result()
print(action is Action.LEFT, reward, sensors is Sensor(3), planet is Planet.EARTH, radius, names)
