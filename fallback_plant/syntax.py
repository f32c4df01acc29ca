"""As much of the OpenDSS language as it takes to see what a line would do."""

import re
from collections.abc import Iterator
from dataclasses import dataclass


@dataclass(frozen=True)
class Parameter:
    """`name=value`, or a bare value with an empty name."""

    name: str  # lower case
    value: str  # without its quotes or brackets
    start: int
    end: int


class Vocabulary:
    """Words in the engine's own order, which decides what an abbreviation means.

    A leading minus marks a word that has no bearing on a single power flow and is left out.
    """

    def __init__(self, listing: str) -> None:
        marked = listing.split()
        self.words = tuple(word.removeprefix("-") for word in marked)
        self.dropped = frozenset(word[1:] for word in marked if word.startswith("-"))
        self._meanings = {word[:n]: word for word in reversed(self.words) for n in range(1, len(word))}
        self._meanings.update({word: word for word in self.words})

    def spell_out(self, word: str) -> str:
        """The full lower-case word; an unknown one is left for the engine to refuse."""
        return self._meanings.get(word.lower(), word)


VERBS = Vocabulary("""
    new edit more m ~ select -save -show solve enable disable -plot reset compile set -dump open close -//
    redirect -help -quit -? -next -panel -sample clear -about calcvoltagebases setkvbase buildy -get init
    -export -fileedit -voltages -currents -powers -seqvoltages -seqcurrents -seqpowers -losses -phaselosses
    -cktlosses allocateloads -formedit -totals capacity -classes -userclasses -zsc -zsc10 -zscrefresh -ysc
    -puvoltages -varvalues -varnames -buscoords makebuslist makeposseq reduce -interpolate -alignfile -top
    -rotate -vdiff -summary -distribute -di_plot -comparecases -yearlycurves cd -visualize -closedi -doscmd
    estimate reconductor _initsnap _solvenocontrol _samplecontrols _docontrolactions -_showcontrolqueue
    _solvedirect _solvepflow -addbusmarker -uuids setloadandgenkv -cvrtloadshapes -nodediff -rephase
    -setbusxy -updatestorage -obfuscate -latlongcoords batchedit -pstcalc -variable reprocessbuses
    -clearbusmarkers -relcalc var -cleanup -finishtimestep -nodelist -connect -disconnect remove
    -calcincmatrix -calcincmatrix_o -refine_buslevels -calclaplacian -exportoverloads -exportvviolations
    -zsc012 -allpceatbus -allpdeatbus -totalpowers -giscoords clearall -comhelp -newactor -wait solveall
    -abort -clone
""")

# The clock belongs to the plant, so a script's yearly study becomes one power flow.
OPTIONS = Vocabulary("""
    type element -hour -sec year frequency -stepsize mode -random -number -time class object circuit
    -editor tolerance maxiterations -h -loadmodel loadmult normvminpu normvmaxpu emergvminpu emergvmaxpu
    %mean %stddev ldcurve %growth genkw genpf capkvar addtype allowduplicates zonelock ueweight lossweight
    ueregs lossregs voltagebases algorithm trapezoidal -autobuslist controlmode -tracecontrol genmult
    defaultdaily defaultyearly allocationfactors cktmodel pricesignal pricecurve terminal basefrequency
    -harmonics maxcontroliter bus datapath keeplist reduceoption -demandinterval %normal -diverbose
    -casename -markercode -nodewidth -log -recorder -overloadreport -voltexceptionreport cfactors
    -showexport numallociterations defaultbasefrequency -markswitches -switchmarkercode -daisysize
    -marktransformers -transmarkercode -transmarkersize -loadshapeclass earthmodel -querylog
    -markcapacitors -markregulators -markpvsystems -markstorage -capmarkercode -regmarkercode
    -pvmarkercode -storemarkercode -capmarkersize -regmarkersize -pvmarkersize -storemarkersize
    neglectloady -markfuses -fusemarkercode -fusemarkersize -markreclosers -reclosermarkercode
    -reclosermarkersize -registryupdate -markrelays -relaymarkercode -relaymarkersize -processtime
    -totaltime -steptime -sampleenergymeters miniterations -dssvisualizationtool keepload zmag
    -seasonrating -seasonsignal -linetypes -eventlogdefault longlinecorrection -showreports -numcpus
    -numcores -numactors -activeactor -cpu -actorprogress -parallel -concatenatereports -numanodes
""")

_CLOSERS = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}
_QUOTED = "|".join(f"\\{opener}[^\\{closer}]*\\{closer}?" for opener, closer in _CLOSERS.items())
_BARE = r"(?:[^ \t,=!/]|/(?!/))++"
_PARAMETER = re.compile(
    rf"[ \t,]*+(?P<whole>(?:(?P<name>(?![\"'(\[{{]){_BARE})[ \t]*=[ \t]*)?(?P<value>{_QUOTED}|{_BARE}|))"
)


def parameters(text: str) -> Iterator[Parameter]:
    """The parameters of one line, up to its comment. The verb, if there is one, comes first."""
    position = 0
    while (match := _PARAMETER.match(text, position)) and match["whole"]:
        value = match["value"]
        if value[:1] in _CLOSERS:
            value = value[1:].removesuffix(_CLOSERS[value[0]])
        yield Parameter((match["name"] or "").lower(), value, *match.span("whole"))
        position = match.end()


def options(text: str) -> Iterator[tuple[str, Parameter]]:
    """The parameters of `Set` or `Solve`, each with its option. A bare value sets the option after the last."""
    following = iter(OPTIONS.words)
    for parameter in parameters(text):
        option = OPTIONS.spell_out(parameter.name) if parameter.name else next(following, "")
        if option in OPTIONS.words:
            following = iter(OPTIONS.words[OPTIONS.words.index(option) + 1 :])
        if option:
            yield option, parameter


def statements(text: str) -> Iterator[tuple[int, str]]:
    """The numbered lines of a script that are neither blank nor comments."""
    in_block = False
    for number, raw in enumerate(re.split(r"\r\n|\r|\n", text), start=1):
        line = raw.strip(" \t\f\0\x1a\xa0\ufeff")
        if in_block or line.startswith("/*"):
            in_block = "*/" not in line
        elif line and not line.startswith(("!", "//")):
            yield number, line
