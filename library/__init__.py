"""What is ready-made: ports, media, equipment, sensors, controllers and plants."""

from plantwire.library.balances import Audit, Balance, audit
from plantwire.library.equipment.boundaries import Feed, Reservoir, Sink
from plantwire.library.equipment.gas import Digester, GasHeader, Headspace
from plantwire.library.equipment.heat import Heater, HeatExchanger, HeatLoss, Jacket, Wall
from plantwire.library.equipment.hydraulics import CentrifugalPump, CheckValve, Pipe, Valve, Weir
from plantwire.library.equipment.lines import Adapter, Meter, Mixer, Pump, Settler, Splitter
from plantwire.library.equipment.reactors import BatchReactor, ConditioningTank, PlugFlowReactor, Reactor
from plantwire.library.equipment.tanks import FedBatchReactor, Tank
from plantwire.library.media.adm1 import ADM1
from plantwire.library.media.am import ACIDOGENIC, AM1, AM2, CLARIFIED, METHANOGENIC
from plantwire.library.media.growth import Arrhenius, Cardinal, Contois, GrowthLaw, Haldane, Monod, TemperatureLaw
from plantwire.library.media.medium import WATER, Conserved, Kinetics, Medium, Process, Volatile
from plantwire.library.plants import PLANTS, plant
from plantwire.library.plants.chemostats import AM1Plant, AM2Plant
from plantwire.library.plants.gravity_tanks import GravityTanks
from plantwire.library.plants.laboratory import LaboratoryRig
from plantwire.library.plants.stirred_reactors import Bioreactor, ExothermicReactor, IsothermalReactor
from plantwire.library.plants.two_stage import TwoStagePlant
from plantwire.library.ports import Gas, Heat, Liquid
from plantwire.library.signals.arithmetic import (
    Delay,
    Difference,
    Gain,
    Integrator,
    Lag,
    Limiter,
    Product,
    Quotient,
    Sum,
)
from plantwire.library.signals.controllers import PID, Relay, SampledPID
from plantwire.library.signals.sensors import Hold, Sampler, Sensor
from plantwire.library.signals.sources import Constant, Pulse, Ramp, Sine, Step, TimeTable
from plantwire.library.signals.valves import ValvePosition

__all__ = [
    "ACIDOGENIC",
    "ADM1",
    "AM1",
    "AM2",
    "CLARIFIED",
    "METHANOGENIC",
    "PID",
    "PLANTS",
    "WATER",
    "AM1Plant",
    "AM2Plant",
    "Adapter",
    "Arrhenius",
    "Audit",
    "Balance",
    "BatchReactor",
    "Bioreactor",
    "Cardinal",
    "CentrifugalPump",
    "CheckValve",
    "ConditioningTank",
    "Conserved",
    "Constant",
    "Contois",
    "Delay",
    "Difference",
    "Digester",
    "ExothermicReactor",
    "FedBatchReactor",
    "Feed",
    "Gain",
    "Gas",
    "GasHeader",
    "GravityTanks",
    "GrowthLaw",
    "Haldane",
    "Headspace",
    "Heat",
    "HeatExchanger",
    "HeatLoss",
    "Heater",
    "Hold",
    "Integrator",
    "IsothermalReactor",
    "Jacket",
    "Kinetics",
    "LaboratoryRig",
    "Lag",
    "Limiter",
    "Liquid",
    "Medium",
    "Meter",
    "Mixer",
    "Monod",
    "Pipe",
    "PlugFlowReactor",
    "Process",
    "Product",
    "Pulse",
    "Pump",
    "Quotient",
    "Ramp",
    "Reactor",
    "Relay",
    "Reservoir",
    "SampledPID",
    "Sampler",
    "Sensor",
    "Settler",
    "Sine",
    "Sink",
    "Splitter",
    "Step",
    "Sum",
    "Tank",
    "TemperatureLaw",
    "TimeTable",
    "TwoStagePlant",
    "Valve",
    "ValvePosition",
    "Volatile",
    "Wall",
    "Weir",
    "audit",
    "plant",
]
