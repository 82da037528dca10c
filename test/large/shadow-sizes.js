import '../conformance/use-shadow.js'
import './sizes.js'
