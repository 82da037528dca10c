import separate from 'msgpackr/index-no-eval'

// An extension that an application adds to msgpackr changes how every `Packr` of that module
// writes. So this is msgpackr's other build, which has a registry of its own.
export const { Packr } = separate
