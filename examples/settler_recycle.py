"""A contact process: a settler returns the sludge, so the reactor can be fed faster than its methanogens grow."""

from plantwire.blocks import Block, Experiment, connect
from plantwire.library import AM1, Feed, Mixer, Pump, Reactor, Settler, Sink, Splitter, audit


class ContactProcess(Block):
    experiment = Experiment(stop=100, step=0.5, plot=("reactor.X1", "reactor.X2", "effluent.S1", "effluent.S2"))
    feed = Feed(medium=AM1, Q=100, S1=10, S2=40)
    mixer = Mixer(medium=AM1)
    reactor = Reactor(medium=AM1, volume=100, alpha=1)
    settler = Settler(medium=AM1, capture=0.97)
    pump = Pump(medium=AM1, Q=50)
    wasting = Splitter(medium=AM1, fraction=0.04)
    effluent = Sink(medium=AM1)
    sludge = Sink(medium=AM1)

    def equations(self):
        yield connect(self.feed.outlet, self.mixer.inlets[0])
        yield connect(self.mixer.outlet, self.reactor.inlet)
        yield connect(self.reactor.outlet, self.settler.inlet)
        yield connect(self.settler.outlet, self.effluent.inlet)
        yield connect(self.settler.underflow, self.pump.inlet)
        yield connect(self.pump.outlet, self.wasting.inlet)
        yield connect(self.wasting.outlet, self.mixer.inlets[1])
        yield connect(self.wasting.side, self.sludge.inlet)


if __name__ == "__main__":
    print(audit(ContactProcess()))
