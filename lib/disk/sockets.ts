/**
 * Sockets that are named by paths, and so reach only the processes of one host. A simulation can
 * replace them. Neither a listener nor a connection keeps the process alive.
 */
export interface Sockets {
  /**
   * Listens at a new path. From the moment that the path exists, only those who may both read and
   * write the file `like` can connect, and the caller must be one of them. Without a model, the
   * socket is as private as a new file in its directory.
   */
  listen(
    path: string,
    like: string | undefined,
    accept: (connection: Connection) => void,
  ): Promise<SocketListener>
  /**
   * Connects, which succeeds even if the listener's process is stopped. It resolves with `'dead'` if
   * nobody listens there, and with `'busy'` if the listener has too many callers waiting.
   */
  connect(path: string): Promise<Connection | 'dead' | 'busy'>
}

/** A socket that is listening. */
export interface SocketListener {
  /** False if the socket's path has been removed, or leads into another directory. */
  isInPlace(): boolean
  /**
   * Gives the socket, and a plain file if that exists, the permissions that `like` has at present.
   * Returns true if the socket's have changed. Sockets without permissions leave this out.
   */
  followModel?(like: string, file: string): boolean
  /** Stops listening and removes the path. Connections stay open. Never rejects. */
  close(): Promise<void>
}

/** An ordered stream of bytes in each direction. */
export interface Connection {
  /** Sets the one receiver, and starts to read. */
  start(receiver: ConnectionReceiver): void
  /** Sends the chunks. Returns false if the caller should wait for `onDrain` before it sends more. */
  write(chunks: readonly Buffer[]): boolean
  /** Stops or resumes reading, so that the other side's writes back up. */
  setPaused(isPaused: boolean): void
  /** Ends the connection at once. What has not left this process is lost. */
  close(): void
}

/** Hears of what happens on a connection. Its methods must not throw. */
export interface ConnectionReceiver {
  onData(chunk: Buffer): void
  onDrain(): void
  /** Called once, whichever side ended the connection. */
  onClose(): void
}
