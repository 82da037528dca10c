declare module 'msgpackr/index-no-eval' {
  import type * as msgpackr from 'msgpackr'
  const build: typeof msgpackr
  export default build
}
