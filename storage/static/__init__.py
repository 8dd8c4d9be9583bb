"""Static light, as recordings, the live view and sparse recording all model it.

    static light(r) = offset + lamp · image(r − shift)

Each sensor has its own image, and in each frame its own pose: the offset, which holds its black
level and the room's light, the lamp, and the chip's shift. So none of it depends on the wiring.
"""
