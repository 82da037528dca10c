// File systems, file managers, NAS boxes and sync tools put things in a directory that its owner
// thinks of as empty. None of it is data, so a store or a copy may be made beside it.

/** The names are compared in lower case, because several come from systems that ignore case. */
const NAMES = new Set(
  [
    // File systems, their snapshots and their quotas
    ['lost+found', '.snapshot', '.snapshots', '~snapshot', '.ckpt', '.zfs', '.trashcan'],
    ['aquota.user', 'aquota.group', 'quota.user', 'quota.group', '.snap', '.sujournal'],
    // macOS, and the servers that it talks to
    ['.DS_Store', '.localized', '.fseventsd', '.Spotlight-V100', '.Trashes', '.TemporaryItems'],
    ['.DocumentRevisions-V100', '.VolumeIcon.icns', '.metadata_never_index', '.apdisk', 'Icon\r'],
    ['.com.apple.timemachine.donotpresent', '.com.apple.timemachine.supported'],
    ['.AppleDouble', '.AppleDB', '.AppleDesktop', 'Network Trash Folder', 'Temporary Items'],
    // Windows
    ['Thumbs.db', 'ehthumbs.db', 'desktop.ini', '$RECYCLE.BIN', 'RECYCLER'],
    ['System Volume Information'],
    // Linux desktops and Android
    ['.directory', '.hidden', '.Trash', '.nomedia', 'LOST.DIR'],
    // Synology, QNAP and Samba
    ['@eaDir', '@tmp', '@sharebin', '#recycle', '#snapshot', '.SynologyWorkingDirectory'],
    ['@Recycle', '@Recently-Snapshot', '.@__thumb', '.@__qini', '.@upload_cache', '.streams'],
    ['.recycle'],
    // Syncthing, Dropbox, Resilio, Nextcloud and Google Drive
    ['.stfolder', '.stignore', '.stversions', '.dropbox', '.dropbox.attr', '.dropbox.cache'],
    ['.sync', '.owncloudsync.log', '.nextcloudsync.log', '.tmp.drivedownload', '.tmp.driveupload'],
    // Markers for version control and backup tools
    ['.gitkeep', '.keep', '.gitignore', '.gitattributes', '.hgkeep', '.empty', '.placeholder'],
    ['CACHEDIR.TAG', '.nobackup'],
  ]
    .flat()
    .map((name) => name.toLowerCase()),
)

const PATTERNS = [
  // macOS keeps a file's extended attributes in `._NAME` where the file system has none.
  /^\._/,
  // NFS, FUSE and SMB rename a file that is removed while it is open.
  /^\.(nfs[0-9a-f.]{4,}|fuse_hidden[0-9a-f]+|smbdelete\w+)$/i,
  // A Linux desktop has a trash for each user.
  /^\.Trash-\d+$/,
  // Nextcloud's journal, and a marker that Syncthing has put aside.
  /^\.sync_[0-9a-f]+\.db(-wal|-shm)?$/,
  /^\.stfolder\.removed-[\d-]+$/,
]

/** True for a file or folder that some tool, and not the directory's owner, has put there. */
export function isClutter(name: string): boolean {
  return NAMES.has(name.toLowerCase()) || PATTERNS.some((pattern) => pattern.test(name))
}
