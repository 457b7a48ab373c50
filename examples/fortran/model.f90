! A Fortran model that cycles through files and curl, with no library.
!
!     gfortran -o model model.f90 && ./model
!
! An array x(n, k) lies in memory as NumPy's (k, n), so members go along the first axis as they are.
! The result is an npz whose arrays are not compressed, and so can be read in place.
program model
    use, intrinsic :: iso_fortran_env, only: int16, real64
    implicit none
    integer, parameter :: n = 40, k = 12, p = 20, cycles = 100
    real(real64) :: truth(n), members(n, k), observations(p), squares = 0
    integer :: observed(p), i, step, status

    call random_init(repeatable=.true., image_distinct=.false.)
    observed = [(2 * i, i = 1, p)]
    truth = 2 + noise(n)
    do step = 1, 500
        call advance(truth)
    end do
    do i = 1, k
        members(:, i) = truth + noise(n)
    end do

    do step = 1, cycles
        call advance(truth)
        do i = 1, k
            call advance(members(:, i))
        end do
        observations = truth(observed) + 0.5 * noise(p)

        call write_npy('background.npy', [members], [k, n])
        call write_npy('observations.npy', observations, [p])
        call write_npy('obs_index.npy', real(observed - 1, real64), [p])  ! positions count from 0
        call execute_command_line('curl --silent --show-error --fail -o result.npz' // &
            ' -H "Authorization: Bearer $ASSIMD_API_KEY"' // &
            ' "${ASSIMD_URL:-http://127.0.0.1:8000}/v1/analyses?wait=600&format=npz&arrays=analysis"' // &
            ' -F background=@background.npy -F observations=@observations.npy' // &
            ' -F obs_index=@obs_index.npy -F obs_std=0.5 -F method=letkf' // &
            ' -F ''localization={"radius": 12, "period": 40}'' -F ''inflation={"prior": 1.08}''', &
            exitstat=status)
        if (status /= 0) error stop 'The analysis failed.'
        call read_analysis('result.npz', members)
        if (step > cycles / 2) squares = squares + sum((sum(members, 2) / k - truth)**2)
    end do
    print '(a, f6.3)', 'analysis RMSE', sqrt(squares / (n * cycles / 2))

contains

    ! One Runge-Kutta step of the Lorenz-96 model.
    subroutine advance(x)
        real(real64), intent(inout) :: x(n)
        real(real64), parameter :: dt = 0.05_real64
        real(real64) :: a(n), b(n), c(n)
        a = tendency(x)
        b = tendency(x + dt / 2 * a)
        c = tendency(x + dt / 2 * b)
        x = x + dt / 6 * (a + 2 * b + 2 * c + tendency(x + dt * c))
    end subroutine

    function tendency(x)
        real(real64), intent(in) :: x(n)
        real(real64) :: tendency(n)
        tendency = (cshift(x, 1) - cshift(x, -2)) * cshift(x, -1) - x + 8
    end function

    function noise(count)
        integer, intent(in) :: count
        real(real64) :: noise(count), u(count), v(count)
        call random_number(u)
        call random_number(v)
        noise = sqrt(-2 * log(1 - u)) * cos(2 * acos(-1.0_real64) * v)
    end function

    ! For a little-endian machine.
    subroutine write_npy(name, values, dimensions)
        character(*), intent(in) :: name
        real(real64), intent(in) :: values(:)
        integer, intent(in) :: dimensions(:)
        character(117) :: header
        character(60) :: sizes
        integer :: unit
        write (sizes, '(*(i0, :, ","))') dimensions
        header = "{'descr': '<f8', 'fortran_order': False, 'shape': (" // trim(sizes) // ",)}"
        open (newunit=unit, file=name, access='stream', status='replace')
        write (unit) char(147), 'NUMPY', char(1), char(0), 118_int16, header, char(10), values
        close (unit)
    end subroutine

    ! The first array of the archive: a zip header, its name and extra field, a .npy header, values.
    subroutine read_analysis(name, values)
        character(*), intent(in) :: name
        real(real64), intent(out) :: values(:, :)
        character(2) :: signature
        integer(int16) :: name_length, extra_length, header_length
        integer :: unit, start
        open (newunit=unit, file=name, access='stream', status='old')
        read (unit) signature
        if (signature /= 'PK') error stop 'The analysis did not end within the wait.'
        read (unit, pos=27) name_length, extra_length
        start = 31 + name_length + extra_length
        read (unit, pos=start + 8) header_length
        read (unit, pos=start + 10 + header_length) values
        close (unit)
    end subroutine
end program
