package private

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"
)

// chooseAccount returns the account that runs the database in dir when this process is root, whom
// PostgreSQL refuses. An owner comes first, so that root's commands take no files from a service.
func chooseAccount(dir string) *syscall.Credential {
	if os.Geteuid() != 0 {
		return nil
	}
	for _, path := range []string{dir, filepath.Dir(dir)} {
		if info, err := os.Stat(path); err == nil && ownerOf(info).Uid != 0 {
			return ownerOf(info)
		}
	}
	for _, name := range []string{"postgres", "_postgres"} {
		u, err := user.Lookup(name)
		if err != nil {
			continue
		}
		uid, errUID := strconv.ParseUint(u.Uid, 10, 32)
		gid, errGID := strconv.ParseUint(u.Gid, 10, 32)
		if errUID == nil && errGID == nil && uid != 0 {
			return &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}
		}
	}
	const nobody = 65534
	return &syscall.Credential{Uid: nobody, Gid: nobody}
}

// checkPasswdEntry explains a failure of initdb, which asks for its user's name. It is no test to make beforehand,
// since a build without cgo sees fewer users than initdb does.
func (c cluster) checkPasswdEntry() error {
	uid := os.Geteuid()
	if c.account != nil {
		uid = int(c.account.Uid)
	}
	_, err := user.LookupId(strconv.Itoa(uid))
	if _, unknown := errors.AsType[user.UnknownUserIdError](err); !unknown {
		return nil
	}
	return fmt.Errorf("user %d is not in /etc/passwd, which PostgreSQL needs to make a database: "+
		"add it (useradd --uid %[1]d NAME), use an account that is there, or name an existing server with --database-url", uid)
}

func ownerOf(info fs.FileInfo) *syscall.Credential {
	stat := info.Sys().(*syscall.Stat_t)
	return &syscall.Credential{Uid: stat.Uid, Gid: stat.Gid}
}

// own makes a directory private to the server's account. A copy restored by root needs it too.
func (c cluster) own(dir string) error {
	info, err := os.Stat(dir)
	if err != nil {
		return err
	}
	owned := c.account == nil || ownerOf(info).Uid == c.account.Uid
	if owned && info.Mode().Perm() == 0o700 {
		return nil
	}
	// Through an os.Root, no link that the account has planted can lead the change elsewhere.
	parent, err := os.OpenRoot(filepath.Dir(dir))
	if err != nil {
		return err
	}
	defer parent.Close()
	root, err := parent.OpenRoot(filepath.Base(dir))
	if err != nil {
		return fmt.Errorf("%s must have mode 0700, and an owner other than root: %w", dir, err)
	}
	defer root.Close()
	if err := root.Chmod(".", 0o700); err != nil || owned {
		return err
	}
	uid, gid := int(c.account.Uid), int(c.account.Gid)
	err = fs.WalkDir(root.FS(), ".", func(path string, _ fs.DirEntry, err error) error {
		if err != nil || path == "." {
			return err
		}
		return root.Lchown(path, uid, gid)
	})
	if err != nil {
		return err
	}
	return root.Lchown(".", uid, gid) // last, so that an interrupted run is repeated
}
