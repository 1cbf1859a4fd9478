import type { Hash } from 'node:crypto';
import { createHash } from 'node:crypto';
import { quote } from '../../../base/refusal.ts';
import type { Signer } from '../auth/signer.ts';
import { S3Error } from '../http/errors.ts';
import { splitAt } from '../http/target.ts';

const LINE_BYTES_MAX = 256;
const TRAILER_LINES_MAX = 8;
/** A limit on such frames keeps a body from being all framing. */
const SHORT_FRAME_BYTES = 16;
const SHORT_FRAMES_MAX = 65_536;
const TRAILER_SIGNATURE = 'x-amz-trailer-signature';

/** `signer` is null if the frames carry no signatures. `size` is that of the content. */
export type Framing = {
  signer: Pick<Signer, 'requireFrame' | 'requireTrailer'> | null;
  hasTrailer: boolean;
  size: number;
};

/** Undoes the `aws-chunked` framing, wherever the pieces break. A frame is never held whole, so it may have any size. */
export class FrameDecoder {
  private state: 'head' | 'content' | 'break' | 'trailer' = 'head';
  private line = '';
  private frame = { remaining: 0, signature: '', hash: null as Hash | null };
  private received = 0;
  private shortFrames = 0;
  private readonly trailerLines: string[] = [];

  constructor(private readonly framing: Framing) {}

  /** The content in this piece. None of it may be trusted before `end` has returned. */
  push(piece: Buffer): Buffer[] {
    const content: Buffer[] = [];
    for (let offset = 0; offset < piece.length; ) {
      if (this.state === 'content') {
        const bytes = piece.subarray(offset, offset + this.frame.remaining);
        content.push(bytes);
        offset += bytes.length;
        this.takeContent(bytes);
      } else {
        const lineEnd = piece.indexOf(0x0a, offset) + 1;
        const end = lineEnd || piece.length;
        if (this.line.length + end - offset > LINE_BYTES_MAX)
          throw this.broken(`a line has more than ${LINE_BYTES_MAX} bytes`);
        this.line += piece.toString('latin1', offset, end);
        offset = end;
        if (lineEnd) this.takeLine();
      }
    }
    return content;
  }

  /** Returns the trailer's values by lower-case name. */
  end(): Map<string, string> {
    const { signer, hasTrailer, size } = this.framing;
    if (this.state !== 'trailer' || this.received < size)
      throw new S3Error(
        'IncompleteBody',
        `The body ends before its last frame, or has fewer than the ${size} bytes that it announced. Send it again.`,
      );
    if (this.line !== '') this.takeLine();
    const fields = this.trailerLines
      .filter((line) => line !== '')
      .map((line) => splitAt(line, ':'))
      .map(([name, value]) => [name.trim().toLowerCase(), value.trim()] as const);
    const trailer = new Map(fields);
    if (trailer.size < fields.length || (!hasTrailer && trailer.size > 0))
      throw this.broken('it has lines after its last frame that do not belong there');
    if (!signer || !hasTrailer) return trailer;
    const signature = trailer.get(TRAILER_SIGNATURE);
    if (signature === undefined) throw this.broken('its trailer has no signature');
    trailer.delete(TRAILER_SIGNATURE);
    signer.requireTrailer(
      signature,
      [...trailer].map((field) => field.join(':')),
    );
    return trailer;
  }

  private takeLine(): void {
    const { line } = this;
    this.line = '';
    if (this.state === 'head') {
      this.beginFrame(line);
    } else if (this.state === 'break') {
      if (line !== '\r\n') throw this.broken('a frame is longer than it says');
      this.state = 'head';
    } else if (this.trailerLines.push(line.trim()) > TRAILER_LINES_MAX) {
      // Clients differ in the blank lines of a trailer, so those are only counted.
      throw this.broken(`its trailer has more than ${TRAILER_LINES_MAX} lines`);
    }
  }

  private beginFrame(line: string): void {
    const { signer, size } = this.framing;
    const [, digits, signature] = /^([0-9a-fA-F]{1,12})(?:;chunk-signature=(\w*))?\r\n$/.exec(line) ?? [];
    if (digits === undefined || (signature !== undefined) !== (signer !== null))
      throw this.broken(`${quote(line)} is no start of a frame`);
    const remaining = Number.parseInt(digits, 16);
    this.received += remaining;
    if (this.received > size)
      throw new S3Error(
        'IncompleteBody',
        `The body has more than the ${size} bytes that it announced. Send it again.`,
      );
    if (remaining < SHORT_FRAME_BYTES && ++this.shortFrames > SHORT_FRAMES_MAX)
      throw this.broken(`more than ${SHORT_FRAMES_MAX} of its frames have under ${SHORT_FRAME_BYTES} bytes`);
    this.frame = { remaining, signature: signature ?? '', hash: signer && createHash('sha256') };
    this.state = remaining > 0 ? 'content' : 'trailer';
    if (remaining === 0) this.checkFrame();
  }

  private takeContent(bytes: Buffer): void {
    this.frame.hash?.update(bytes);
    this.frame.remaining -= bytes.length;
    if (this.frame.remaining > 0) return;
    this.checkFrame();
    this.state = 'break';
  }

  private checkFrame(): void {
    const { signature, hash } = this.frame;
    if (hash) this.framing.signer?.requireFrame(signature, hash.digest('hex'));
  }

  private broken(problem: string): S3Error {
    const code = this.state === 'trailer' ? 'MalformedTrailerError' : 'InvalidRequest';
    return new S3Error(
      code,
      `The body is not in the aws-chunked form that x-amz-content-sha256 names: ${problem}.`,
    );
  }
}
