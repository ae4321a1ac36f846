<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="2.0" modelName="Meter" guid="meter" numberOfEventIndicators="2">
  <ModelExchange modelIdentifier="meter" canGetAndSetFMUstate="true">
    <SourceFiles><File name="meter.c"/></SourceFiles>
  </ModelExchange>
  <CoSimulation modelIdentifier="meter" canHandleVariableCommunicationStepSize="true" canGetAndSetFMUstate="true"/>
  <UnitDefinitions>
    <Unit name="l"><BaseUnit m="3" factor="0.001"/></Unit>
    <Unit name="LitersPerSec"><BaseUnit m="3" s="-1" factor="0.001"/></Unit>
    <Unit name="degC"><BaseUnit K="1" offset="273.15"/></Unit>
  </UnitDefinitions>
  <TypeDefinitions>
    <SimpleType name="Volume"><Real unit="l" min="0"/></SimpleType>
    <SimpleType name="Mode"><Enumeration><Item name="slow" value="1"/><Item name="fast" value="2"/></Enumeration></SimpleType>
  </TypeDefinitions>
  <DefaultExperiment startTime="0" stopTime="10" stepSize="2"/>
  <ModelVariables>
    <ScalarVariable name="flow" valueReference="0" causality="input"><Real unit="LitersPerSec" start="1"/></ScalarVariable>
    <ScalarVariable name="volume" valueReference="1" causality="output" initial="exact"><Real declaredType="Volume" start="0"/></ScalarVariable>
    <ScalarVariable name="der(volume)" valueReference="2"><Real derivative="2"/></ScalarVariable>
    <ScalarVariable name="dose" valueReference="3" causality="parameter" variability="fixed"><Real declaredType="Volume" start="100"/></ScalarVariable>
    <ScalarVariable name="oil.temperature" valueReference="4" causality="parameter" variability="fixed"><Real unit="degC" start="20"/></ScalarVariable>
    <ScalarVariable name="oil.rise[1]" valueReference="5" causality="parameter" variability="fixed"><Real unit="degC" relativeQuantity="true" start="5"/></ScalarVariable>
    <ScalarVariable name="fail_at" valueReference="6" causality="parameter" variability="fixed"><Real start="1e9"/></ScalarVariable>
    <ScalarVariable name="end_at" valueReference="7" causality="parameter" variability="fixed"><Real start="1e9"/></ScalarVariable>
    <ScalarVariable name="gear" valueReference="0" causality="input" variability="discrete"><Integer start="1"/></ScalarVariable>
    <ScalarVariable name="batches" valueReference="1" causality="output" variability="discrete"><Integer/></ScalarVariable>
    <ScalarVariable name="mode" valueReference="2" causality="parameter" variability="fixed"><Enumeration declaredType="Mode" start="1"/></ScalarVariable>
    <ScalarVariable name="open" valueReference="0" causality="input" variability="discrete"><Boolean start="true"/></ScalarVariable>
    <ScalarVariable name="half_full" valueReference="1" causality="output" variability="discrete"><Boolean/></ScalarVariable>
    <ScalarVariable name="label" valueReference="0" causality="parameter" variability="fixed"><String start=""/></ScalarVariable>
    <ScalarVariable name="seen.temperature" valueReference="4"><Real/></ScalarVariable>
    <ScalarVariable name="seen.rise" valueReference="5"><Real/></ScalarVariable>
    <ScalarVariable name="seen.time" valueReference="8"><Real/></ScalarVariable>
    <ScalarVariable name="seen.mode" valueReference="2" variability="discrete"><Integer/></ScalarVariable>
    <ScalarVariable name="seen.steps" valueReference="3" variability="discrete"><Integer/></ScalarVariable>
    <ScalarVariable name="seen.letters" valueReference="4" variability="discrete"><Integer/></ScalarVariable>
    <ScalarVariable name="seen.instances" valueReference="5" variability="discrete"><Integer/></ScalarVariable>
  </ModelVariables>
  <ModelStructure>
    <Outputs><Unknown index="2"/><Unknown index="10"/><Unknown index="13"/></Outputs>
    <Derivatives><Unknown index="3"/></Derivatives>
    <InitialUnknowns><Unknown index="3"/><Unknown index="10"/><Unknown index="13"/></InitialUnknowns>
  </ModelStructure>
</fmiModelDescription>
