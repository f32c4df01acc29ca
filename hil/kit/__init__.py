"""What a lab needs to build a plan's feeder as a Typhoon model."""

from hil.kit.writing import write_kit
