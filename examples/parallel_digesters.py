"""Two ADM1 digesters share a feed and a gas header. The feed rises on day 10."""

from plantwire.blocks import Block, Experiment, connect
from plantwire.engine import simulate
from plantwire.library import ADM1, Digester, Feed, GasHeader, Mixer, Sink, Splitter, Step


class ParallelDigesters(Block):
    experiment = Experiment(stop=30, step="1 h", plot=("header.q_gas_atm", "large.pH", "small.pH"))
    load = Step(before=170, after=220, at=10)
    feed = Feed(medium=ADM1, X_ch=4, X_pr=16, X_li=8, X_I=17, S_IC=0.008, S_IN=0.002, S_an=0.005)
    splitter = Splitter(medium=ADM1, fraction=0.4)
    large = Digester(medium=ADM1, volume=2200, V_gas=200, vented=False)
    small = Digester(medium=ADM1, volume=1200, V_gas=100, vented=False)
    header = GasHeader(medium=ADM1)
    mixer = Mixer(medium=ADM1)
    digestate = Sink(medium=ADM1)

    def equations(self):
        yield connect(self.load.y, self.feed.Q)
        yield connect(self.feed.outlet, self.splitter.inlet)
        yield connect(self.splitter.outlet, self.large.inlet)
        yield connect(self.splitter.side, self.small.inlet)
        yield connect(self.large.outlet, self.mixer.inlets[0])
        yield connect(self.small.outlet, self.mixer.inlets[1])
        yield connect(self.mixer.outlet, self.digestate.inlet)
        yield connect(self.large.gas, self.small.gas, self.header.inlet)


if __name__ == "__main__":
    result = simulate(ParallelDigesters())
    print(f"gas: {result['header.q_gas_atm'][-1]:.0f} m3/d at {result['header.P_gas'][-1]:.3f} bar")
    print(f"pH: {result['large.pH'][-1]:.2f} in the large digester, {result['small.pH'][-1]:.2f} in the small one")
