/*
 * A disk that can fill up, stall and forget, preloaded into a node or a server.
 *
 * It covers the regular files whose paths start with $CHAOS_FILES. In the folder $CHAOS_DISK,
 *   full      makes writes fail with ENOSPC, after one short write;
 *   refused   is made when a write has failed so;
 *   stalled   makes flushes wait;
 *   N.undo    holds what each write to inode N replaced, since that file's last flush.
 * disk.rs reads the undo records, to take those writes back after a power cut.
 */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

/* In place of an offset: wherever the descriptor would write next. */
#define AT_CURSOR ((off_t)-1)
#define STALL_POLL_MICROSECONDS 5000

/* The start of an undo record. The bytes that the write replaced follow. */
struct undo {
    uint64_t offset, length, size_before, replaced;
};

/* A fault of the imitation itself must not pass for one of the disk. */
static void require(bool holds, const char *what) {
    if (!holds) {
        fprintf(stderr, "the imitated disk panicked: %s: %s\n", what, strerror(errno));
        abort();
    }
}

static void control_path(char path[static PATH_MAX], const char *name) {
    snprintf(path, PATH_MAX, "%s/%s", getenv("CHAOS_DISK"), name);
}

static bool is_set(const char *flag) {
    char path[PATH_MAX];
    control_path(path, flag);
    return access(path, F_OK) == 0;
}

static int open_control(const char *name) {
    char path[PATH_MAX];
    control_path(path, name);
    int fd = open(path, O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0666);
    require(fd >= 0, path);
    return fd;
}

static void descriptor_path(char path[static PATH_MAX], int fd) {
    snprintf(path, PATH_MAX, "/proc/self/fd/%d", fd);
}

static bool is_covered(int fd) {
    const char *prefix = getenv("CHAOS_FILES");
    struct stat file;
    if (!prefix || fstat(fd, &file) != 0 || !S_ISREG(file.st_mode))
        return false;
    char link[PATH_MAX], path[PATH_MAX];
    descriptor_path(link, fd);
    ssize_t length = readlink(link, path, sizeof path);
    return length >= (ssize_t)strlen(prefix) && memcmp(path, prefix, strlen(prefix)) == 0;
}

/* The lock puts all writes and flushes of one file in an order, across threads and processes. */
static int lock_journal(int fd) {
    struct stat file;
    char name[32];
    require(fstat(fd, &file) == 0, "fstat");
    snprintf(name, sizeof name, "%ju.undo", (uintmax_t)file.st_ino);
    int journal = open_control(name);
    while (flock(journal, LOCK_EX) != 0)
        require(errno == EINTR, "flock");
    return journal;
}

static void unlock_journal(int journal) {
    int error = errno;
    close(journal);
    errno = error;
}

static void record_undo(int journal, int fd, size_t length, off_t offset) {
    struct stat file;
    require(fstat(fd, &file) == 0, "fstat");
    /* Any earlier records are of a deleted file that had this inode. */
    if (file.st_size == 0)
        require(ftruncate(journal, 0) == 0, "ftruncate");
    if (fcntl(fd, F_GETFL) & O_APPEND)
        offset = file.st_size;
    else if (offset == AT_CURSOR)
        offset = lseek(fd, 0, SEEK_CUR);

    size_t behind = offset < file.st_size ? (size_t)(file.st_size - offset) : 0;
    size_t replaced = behind < length ? behind : length;
    struct undo *record = malloc(sizeof *record + replaced);
    require(record != NULL, "malloc");
    *record = (struct undo){offset, length, file.st_size, replaced};
    if (replaced > 0) {
        /* The program's own descriptor may be for writing only. */
        char path[PATH_MAX];
        descriptor_path(path, fd);
        int reader = open(path, O_RDONLY | O_CLOEXEC);
        require(pread(reader, record + 1, replaced, offset) == (ssize_t)replaced, "pread");
        close(reader);
    }
    long size = sizeof *record + replaced;
    require(syscall(SYS_write, journal, record, size) == size, "write");
    free(record);
}

static ssize_t plain_write(int fd, const void *data, size_t length, off_t offset) {
    return offset == AT_CURSOR ? syscall(SYS_write, fd, data, length)
                               : syscall(SYS_pwrite64, fd, data, length, offset);
}

static ssize_t any_write(int fd, const void *data, size_t length, off_t offset) {
    static atomic_bool was_full;
    if (length == 0 || !is_covered(fd))
        return plain_write(fd, data, length, offset);
    bool is_full = is_set("full");
    if (atomic_exchange(&was_full, is_full) && is_full) {
        close(open_control("refused"));
        errno = ENOSPC;
        return -1;
    }
    if (is_full)
        length = (length + 1) / 2;
    int journal = lock_journal(fd);
    record_undo(journal, fd, length, offset);
    ssize_t written = plain_write(fd, data, length, offset);
    unlock_journal(journal);
    return written;
}

static int any_flush(long call, int fd) {
    /* Other files never lose anything, and PostgreSQL flushes thousands after each crash. */
    if (!is_covered(fd))
        return 0;
    while (is_set("stalled"))
        usleep(STALL_POLL_MICROSECONDS);
    int journal = lock_journal(fd);
    int result = syscall(call, fd);
    if (result == 0)
        require(ftruncate(journal, 0) == 0, "ftruncate");
    unlock_journal(journal);
    return result;
}

ssize_t write(int fd, const void *data, size_t length) {
    return any_write(fd, data, length, AT_CURSOR);
}

ssize_t pwrite(int fd, const void *data, size_t length, off_t offset) {
    return any_write(fd, data, length, offset);
}

ssize_t pwrite64(int fd, const void *data, size_t length, off64_t offset) {
    return any_write(fd, data, length, offset);
}

ssize_t writev(int fd, const struct iovec *parts, int count) {
    if (!is_covered(fd))
        return syscall(SYS_writev, fd, parts, count);
    ssize_t total = 0;
    for (const struct iovec *part = parts; part < parts + count; part++) {
        ssize_t written = write(fd, part->iov_base, part->iov_len);
        if (written < 0)
            return total > 0 ? total : written;
        total += written;
        if ((size_t)written < part->iov_len)
            break;
    }
    return total;
}

int fsync(int fd) {
    return any_flush(SYS_fsync, fd);
}

int fdatasync(int fd) {
    return any_flush(SYS_fdatasync, fd);
}
