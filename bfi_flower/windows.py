"""Creates a private file on Windows, where a mode such as 0600 has no effect.

A new file there inherits its folder's access list, which often admits every user of the machine.
On other systems this module is empty.
"""

import sys

if sys.platform == "win32":
    import ctypes
    import msvcrt
    import os
    from ctypes import byref, wintypes
    from functools import cache

    _GENERIC_WRITE, _CREATE_NEW, _NORMAL_FILE = 0x40000000, 1, 0x80
    _TOKEN_QUERY, _TOKEN_USER, _LARGEST_TOKEN_USER = 8, 1, 256
    _SDDL_REVISION = 1

    _kernel = ctypes.WinDLL("kernel32", use_last_error=True)
    _security = ctypes.WinDLL("advapi32", use_last_error=True)
    _kernel.GetCurrentProcess.restype = _kernel.CreateFileW.restype = wintypes.HANDLE

    class _SecurityAttributes(ctypes.Structure):
        _fields_ = (
            ("length", wintypes.DWORD),
            ("descriptor", wintypes.LPVOID),
            ("is_inherited", wintypes.BOOL),
        )

    def create_private(path: os.PathLike[str]) -> int:
        """Create a file that only this user can open, and return its descriptor for writing.

        The file has that access list from its first moment, and keeps it when it is renamed.
        """
        only_this_user = f"D:P(A;;FA;;;{user_sid()})"  # P: nothing is inherited. FA: all rights
        parse = _security.ConvertStringSecurityDescriptorToSecurityDescriptorW
        rights = wintypes.LPVOID()
        _require(parse(only_this_user, _SDDL_REVISION, byref(rights), None))
        try:
            security = _SecurityAttributes(ctypes.sizeof(_SecurityAttributes), rights, False)
            handle = _kernel.CreateFileW(
                os.fspath(path), _GENERIC_WRITE, 0, byref(security), _CREATE_NEW, _NORMAL_FILE, None
            )
            _require(handle != wintypes.HANDLE(-1).value)
        finally:
            _kernel.LocalFree(rights)
        return msvcrt.open_osfhandle(handle, os.O_WRONLY | os.O_NOINHERIT)

    @cache
    def user_sid() -> str:
        """Return the security identifier of this process's user, such as S-1-5-21-1-2-3-1001."""
        process, token = wintypes.HANDLE(_kernel.GetCurrentProcess()), wintypes.HANDLE()
        _require(_security.OpenProcessToken(process, _TOKEN_QUERY, byref(token)))
        user, size = ctypes.create_string_buffer(_LARGEST_TOKEN_USER), wintypes.DWORD()
        try:
            _require(
                _security.GetTokenInformation(token, _TOKEN_USER, user, len(user), byref(size))
            )
        finally:
            _kernel.CloseHandle(token)
        sid, text = wintypes.LPVOID.from_buffer(user), wintypes.LPWSTR()
        _require(_security.ConvertSidToStringSidW(sid, byref(text)))
        try:
            return str(text.value)
        finally:
            _kernel.LocalFree(text)

    def _require(succeeded: object) -> None:
        if not succeeded:
            raise ctypes.WinError(ctypes.get_last_error())
